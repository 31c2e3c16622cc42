package proxy

import (
	"sync"
	"sync/atomic"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Reason is why a packet was dropped or a join was refused.
type Reason uint8

// The reasons.
const (
	None Reason = iota
	Unwanted
	BadPacket
	BadSource
	HopLimit
	Looped
	NotQuerier
	TooBig
	QueueFull
	LinkDown
	WriteFailed
	OutOfScope
	Denied
	GroupLimit
	Reasons // how many values there are
)

// IsForPackets reports whether a packet can be dropped for r.
func (r Reason) IsForPackets() bool { return None < r && r < GroupLimit }

// IsForJoins reports whether a join can be refused for r.
func (r Reason) IsForJoins() bool { return r >= OutOfScope }

// Counters is what has happened on one link. It is safe for concurrent use.
type Counters struct {
	Received, Forwarded, ForwardedBytes, TooBigSent atomic.Uint64

	dropped, refused [Reasons]atomic.Uint64

	mu   sync.Mutex
	last Sighting
}

// Sighting is a packet that was dropped as it arrived. The zero value is none.
type Sighting struct {
	Reason        Reason
	Source, Group addr.Addr
}

// Drop counts packets.
func (c *Counters) Drop(reason Reason, packets int) { c.dropped[reason].Add(uint64(packets)) }

// dropArrival counts a packet from the link, and remembers it for people to see.
func (c *Counters) dropArrival(reason Reason, p *Packet) {
	c.Drop(reason, 1)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = Sighting{reason, p.Source, p.Group}
}

// LastDrop returns the last packet from the link that was not fit to forward.
func (c *Counters) LastDrop() Sighting {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.last
}

// Dropped returns how many packets were dropped for a reason.
func (c *Counters) Dropped(reason Reason) uint64 { return c.dropped[reason].Load() }

// Refused returns how many joins were refused for a reason.
func (c *Counters) Refused(reason Reason) uint64 { return c.refused[reason].Load() }
