package vxlan

import (
	"net/netip"
	"runtime"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// Handle does what the reader does with a datagram, and waits for the peer's receiver. The
// socket must be idle.
func (h *Hub) Handle(from netip.Addr, datagram []byte) {
	for h.tunnel.handle(h, arrival{from: from}, datagram); h.Waiting() > 0; {
		runtime.Gosched()
	}
}

// Waiting returns how many bytes the peers' inboxes hold.
func (h *Hub) Waiting() int64 { return h.inboxes.Load() }

// Handle does what the reader does with a datagram.
func (l *Link) Handle(from netip.Addr, datagram []byte) {
	l.tunnel.handle(l, arrival{from: from}, datagram)
}

// SetClock must come before any other use of the link.
func (l *Link) SetClock(clock tcpip.Clock) { l.announcer.clock = clock }

// TakeTurn runs work in the turn of a peer that sends many Reports.
func (h *Hub) TakeTurn(work func()) { h.turns.take(work) }

// OnPeerFreed has f called once nothing refers to a present peer any more.
func (h *Hub) OnPeerFreed(address netip.Addr, f func()) {
	runtime.SetFinalizer(h.peers.get(address).remote, func(*destination) { f() })
}
