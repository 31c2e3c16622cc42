package vxlan

import (
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// Handle does what the reader does with a datagram. The socket must be idle.
func (h *Hub) Handle(from netip.Addr, datagram []byte) { h.tunnel.handle(h, from, datagram) }

// Handle does what the reader does with a datagram.
func (l *Link) Handle(from netip.Addr, datagram []byte) { l.tunnel.handle(l, from, datagram) }

// SetClock must come before any other use of the link.
func (l *Link) SetClock(clock tcpip.Clock) { l.announcer.clock = clock }
