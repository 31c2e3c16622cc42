package vxlan

import (
	"net/netip"
	"sync"
	"sync/atomic"
)

// Counters counts the datagrams of a [Link] or a [Hub]. Each that arrives is either
// received, or dropped for one reason.
type Counters struct {
	Received, Sent uint64

	Stranger       uint64 // It came from an address that is not allowed, or is not the link's hub.
	OtherVNI       uint64 // It belongs to another segment.
	Malformed      uint64 // It is not VXLAN, or its frame is damaged.
	Ignored        uint64 // Its frame is not IPv6, has a VLAN tag, is for another MAC, or is our own or another hub's.
	Spoofed        uint64 // Its packet has a source address that the peer may not use.
	PeerLimit      uint64 // It came from a new peer, and the hub is full.
	NoLink         uint64 // It came from a new peer, and the gateway took no link for it.
	WrongInterface uint64 // It did not come through the VPN; see [Options.AsymmetricRoutes].
	TooBig         uint64 // It came to a hub, and its packet is past both the MTU and 1,500 bytes.
	QueueFull      uint64 // Its peer sends faster than the hub handles that peer's frames.

	// Translated counts what came to a hub from a [Link] by another port than the link's, which
	// shows a NAT. It is not dropped, but the hub's answers may never get back.
	Translated uint64

	WriteErrors uint64 // The PacketConn refused to send it.
	ReadErrors  uint64 // A read failed, and the next was tried.

	LastStranger       netip.Addr // the latest that was counted in Stranger
	LastWrongInterface netip.Addr // the latest source that was counted in WrongInterface
	LastTranslated     netip.Addr // the latest that was counted in Translated
	LastVNI            uint32     // the latest that was counted in OtherVNI
	LastError          error      // the latest cause of NoLink, WriteErrors or ReadErrors
}

// tally keeps the counters. Only a drop takes its lock.
type tally struct {
	received, sent atomic.Uint64

	mu    sync.Mutex
	drops Counters
}

func (t *tally) drop(count func(*Counters)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	count(&t.drops)
}

func (t *tally) get() Counters {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.drops
	c.Received, c.Sent = t.received.Load(), t.sent.Load()
	return c
}
