package mldproto

import (
	"net/netip"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/udp"
)

// DrainAll returns the datagrams that wait for c, without waiting itself.
func (c *Conn) DrainAll() (headers []udp.Headers, payloads []string) {
	for b := make([]byte, 1<<16); ; {
		var h udp.Headers
		n, ok := c.udp.inbox.Take(b, &h)
		if !ok {
			return headers, payloads
		}
		headers, payloads = append(headers, h), append(payloads, string(b[:n]))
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
func (l ProxyLink) MayHold(bytes int64) bool { return l.inner.Account.Take(bytes) }

// Postpone does what a reader does that finds the upstream node busy.
func (l ProxyLink) Postpone(message []byte) {
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(message)})
	defer pkt.DecRef()
	l.inner.Postpone(pkt, true)
}
