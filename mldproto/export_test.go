package mldproto

import "gvisor.dev/gvisor/pkg/tcpip"

// Queue lets tests read what waits for c without waiting themselves.
func (c *Conn) Queue() tcpip.Endpoint { return c.udp }

// Attached returns how many groups the inner endpoint is in on users' behalf.
func (i *Interface) Attached() int { return i.nic.Attached() }
