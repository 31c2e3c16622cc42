package forward

import (
	"hash/maphash"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// A packet is remembered for at least loopMemory, or until loopWindow others have come.
const (
	loopMemory = 2 * time.Second
	loopWindow = 4096
)

var loopSeed = maphash.MakeSeed()

// loops stops a reflected packet that has come round again, as no hop limit would. A
// sender may repeat itself, so what tells a loop is the same packet from another
// neighbour. The zero value remembers none.
type loops struct {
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
func (l *loops) isLooping(packet []byte, from neighbour, now tcpip.MonotonicTime) bool {
	const afterHopLimit = 8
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
