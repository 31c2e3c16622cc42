package mldproto

import (
	"net/netip"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// DrainAll returns the datagrams that wait for c, without waiting itself.
func (c *Conn) DrainAll() (headings []netstack.Heading, payloads []string) {
	for b := make([]byte, 1<<16); ; {
		var h netstack.Heading
		n, ok := c.udp.inbox.Take(b, &h)
		if !ok {
			return headings, payloads
		}
		headings, payloads = append(headings, h), append(payloads, string(b[:n]))
	}
}

// Drain is DrainAll with only the payloads.
func (c *Conn) Drain() []string {
	_, payloads := c.DrainAll()
	return payloads
}

// Attached returns how many groups the inner endpoint is in on users' behalf.
func (i *Interface) Attached() int { return i.nic.Attached() }

// Admitting returns how many sockets take a datagram, or -1 if finding them takes a look
// at more than limit.
func (i *Interface) Admitting(group, source netip.Addr, limit int) (n int) {
	i.nic.Do(func(node *node.Node, _ sched.Time) {
		ids, ok := node.Table.Admitting(group.As16(), source.As16(), limit, nil)
		if n = len(ids); !ok {
			n = -1
		}
	})
	return n
}

// MayHold has the link take so much of the budget, if it can.
func (l ProxyLink) MayHold(bytes int64) bool { return l.port.Account.Take(bytes) }
