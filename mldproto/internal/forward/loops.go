package forward

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// This file stops packets that come round again, in links that are no tree by mistake. A
// sender may repeat itself, so what tells a loop is the same packet from another neighbour.

// A reflected packet is remembered for at least loopMemory, or until loopWindow others have come.
const (
	loopMemory = 2 * time.Second
	loopWindow = 4096
)

var loopSeed = maphash.MakeSeed()

// afterHopLimit is where the part of an IPv6 packet starts that no hop changes.
const afterHopLimit = 8

// reflectedLoops must miss none, as no hop limit would end it. The zero value remembers none.
type reflectedLoops struct {
	mu           sync.Mutex
	newer, older map[uint64]sighting // by the packet's hash
	since        tcpip.MonotonicTime // when newer was begun
}

type sighting struct {
	from    neighbour
	looping bool
}

// neighbour is the last hop of a packet. It is zero for the stack's own sockets.
type neighbour struct {
	nic tcpip.NICID
	mac [header.EthernetAddressSize]byte
}

// isLooping takes note of an IPv6 packet. Once one has come two ways, all its copies are
// stopped, as the first to come need not have been the original.
func (l *reflectedLoops) isLooping(packet []byte, from neighbour, now tcpip.MonotonicTime) bool {
	sum := maphash.Bytes(loopSeed, packet[afterHopLimit:])
	l.mu.Lock()
	defer l.mu.Unlock()
	if age := now.Sub(l.since); l.newer == nil || age >= loopMemory || len(l.newer) >= loopWindow {
		if l.older, l.newer, l.since = l.newer, map[uint64]sighting{}, now; age >= 2*loopMemory {
			l.older = nil
		}
	}
	first, seen := l.newer[sum]
	if !seen {
		first, seen = l.older[sum]
	}
	if seen && first.looping {
		return true // It is not noted again, so that a sender's repeats pass in time.
	}
	l.newer[sum] = sighting{from, seen && first.from != from}
	return l.newer[sum].looping
}

// routedLoops keeps a loop from multiplying a stream by its hop limit. Every routed packet
// pays for it, so it takes no lock, and may miss one.
//
// From the top, a slot has 24 bits of a packet's hash, 16 of its neighbour's, its hop limit,
// and 16 bits of the second in which it came.
type routedLoops [8192]atomic.Uint64

// isLooping takes note of an IPv6 packet. One that has been round has a lower hop limit.
func (l *routedLoops) isLooping(packet []byte, from neighbour, now tcpip.MonotonicTime) bool {
	const telling = 72 // This takes in the addresses, UDP's checksum and RTP's header.
	sum, hops := maphash.Bytes(loopSeed, packet[afterHopLimit:min(len(packet), telling)]), header.IPv6(packet).HopLimit()
	way, second := uint16(maphash.Bytes(loopSeed, from.mac[:]))+uint16(from.nic), uint16(now.Sub(tcpip.MonotonicTime{})/time.Second)
	slot := &l[sum%uint64(len(l))]
	if first := slot.Load(); first>>40 == sum>>40 && uint16(first>>24) != way && uint8(first>>16) > hops && second-uint16(first) <= 1 {
		return true
	}
	slot.Store(sum>>40<<40 | uint64(way)<<24 | uint64(hops)<<16 | uint64(second))
	return false
}
