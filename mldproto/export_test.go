package mldproto

import "github.com/tapmld/tapmld/mldproto/internal/netstack"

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
