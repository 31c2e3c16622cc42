package proxy

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Reason is why a packet was dropped or a join was refused.
type Reason string

// The reasons, which package mldproto describes.
const (
	None        Reason = ""
	Unwanted    Reason = "unwanted"
	BadPacket   Reason = "malformed"
	BadSource   Reason = "source"
	HopLimit    Reason = "hop_limit"
	Looped      Reason = "looped"
	NotQuerier  Reason = "not_querier"
	TooBig      Reason = "too_big"
	QueueFull   Reason = "queue_full"
	LinkDown    Reason = "link_down"
	WriteFailed Reason = "write_error"
	OutOfScope  Reason = "scope"
	Denied      Reason = "denied"
	GroupLimit  Reason = "group_limit"
)

// The reasons for which a packet can be dropped, the commonest first, and a join refused.
var (
	PacketReasons = [...]Reason{Unwanted, QueueFull, NotQuerier, HopLimit, BadSource, BadPacket, Looped, TooBig, LinkDown, WriteFailed, OutOfScope, Denied}
	JoinReasons   = [...]Reason{OutOfScope, Denied, GroupLimit}
)

// Counters is what has happened on one link. It is safe for concurrent use.
type Counters struct {
	Received, Forwarded, ForwardedBytes, TooBigSent atomic.Uint64

	dropped [len(PacketReasons)]atomic.Uint64
	refused [len(JoinReasons)]atomic.Uint64

	mu   sync.Mutex
	last Sighting
}

// Sighting is a packet that was dropped as it arrived. The zero value is none.
type Sighting struct {
	Reason        Reason
	Source, Group addr.Addr
}

// Drop counts packets.
func (c *Counters) Drop(reason Reason, packets int) {
	c.dropped[slices.Index(PacketReasons[:], reason)].Add(uint64(packets))
}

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
func (c *Counters) Dropped(reason Reason) uint64 {
	return c.dropped[slices.Index(PacketReasons[:], reason)].Load()
}

// Refused returns how many joins were refused for a reason.
func (c *Counters) Refused(reason Reason) uint64 {
	return c.refused[slices.Index(JoinReasons[:], reason)].Load()
}
