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

const (
	// A reflected packet is remembered for at least loopMemory, or until loopWindow others have
	// come. Those are longer and more than a VPN's queues hold.
	loopMemory = 90 * time.Second
	loopWindow = 1 << 15

	// Past loopPatience, a packet from another neighbour may also be a repeat whose path has
	// changed. Then one in loopThinning is dropped, which still ends a loop in a few laps.
	loopPatience = second(10)
	loopThinning = 4

	// afterHopLimit is where the part of an IPv6 packet starts that no hop changes.
	afterHopLimit = 8
)

var loopSeed = maphash.MakeSeed()

// neighbour is a hash of a packet's last hop. It is zero for the stack's own sockets.
type neighbour uint16

func (o origin) neighbour() neighbour {
	if o.link == nil {
		return 0
	}
	return neighbour(maphash.Bytes(loopSeed, o.mac[:])) + neighbour(o.link.NIC.ID())
}

// second is a time that wraps around.
type second uint16

func secondOf(t tcpip.MonotonicTime) second {
	return second(t.Sub(tcpip.MonotonicTime{}) / time.Second)
}

// reflectedLoops must miss none, as no hop limit would end it. The proxy that lets a packet
// into a loop has first had it from outside, so that one stops it. The zero value remembers none.
type reflectedLoops struct {
	mu           sync.Mutex
	newer, older map[uint64]sighting // by the packet's hash
	since        tcpip.MonotonicTime // when newer was begun
}

type sighting struct {
	from neighbour // the first
	at   second    // when it last came from there
	late uint8     // how often it has come from others since, past loopPatience
}

// isLooping takes note of an IPv6 packet.
func (l *reflectedLoops) isLooping(packet []byte, from neighbour, now tcpip.MonotonicTime) bool {
	sum := maphash.Bytes(loopSeed, packet[afterHopLimit:])
	l.mu.Lock()
	defer l.mu.Unlock()
	if age := now.Sub(l.since); l.newer == nil || age >= loopMemory || len(l.newer) >= loopWindow {
		if l.older, l.newer, l.since = l.newer, map[uint64]sighting{}, now; age >= 2*loopMemory {
			l.older = nil
		}
	}
	known := l.newer
	if _, seen := known[sum]; !seen {
		known = l.older
	}
	switch s, seen := known[sum]; {
	case !seen || s.from == from:
		l.newer[sum] = sighting{from: from, at: secondOf(now)}
		return false
	case secondOf(now)-s.at < loopPatience:
		return true
	default:
		known[sum] = sighting{s.from, s.at, s.late + 1}
		return s.late%loopThinning == 0
	}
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
	slot := &l[sum%uint64(len(l))]
	if first := slot.Load(); first>>40 == sum>>40 && neighbour(first>>24) != from && uint8(first>>16) > hops && secondOf(now)-second(first) <= 1 {
		return true
	}
	slot.Store(sum>>40<<40 | uint64(from)<<24 | uint64(hops)<<16 | uint64(secondOf(now)))
	return false
}
