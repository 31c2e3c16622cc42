package proxy

import (
	"hash/maphash"
	"sync"

	"github.com/tapmld/tapmld/mldproto/internal/budget"
)

// echoWindow is the least number of packets that [Echoes] remembers, at a cost in bytes.
// While the link's account cannot pay that, smallEchoWindow is.
const (
	echoWindow, echoWindowCost = 4096, 400 << 10
	smallEchoWindow            = 64
)

var echoSeed = maphash.MakeSeed()

// Echoes knows our own packets again when a link hands them back, as a hairpin
// link does. Forwarding one would double it, and reflecting one might never end.
// The zero value expects none.
type Echoes struct {
	account *budget.Account

	mu           sync.Mutex
	paid         bool
	newer, older map[uint64]int // how many are still expected, by their hash
}

// Expect takes note of a packet that is about to be written, given in two pieces.
func (e *Echoes) Expect(header, payload []byte) {
	var h maphash.Hash
	h.SetSeed(echoSeed)
	_, _ = h.Write(header) // It never fails.
	_, _ = h.Write(payload)

	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.paid && len(e.newer) == smallEchoWindow {
		e.paid = e.account.Take(echoWindowCost)
	}
	if e.newer == nil || len(e.newer) == echoWindow || !e.paid && len(e.newer) == smallEchoWindow {
		e.newer, e.older = map[uint64]int{}, e.newer
	}
	e.newer[h.Sum64()]++
}

// Claim reports whether packet was expected, and expects it once less.
func (e *Echoes) Claim(packet []byte) bool {
	sum := maphash.Bytes(echoSeed, packet)
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, expected := range [...]map[uint64]int{e.older, e.newer} {
		if expected[sum] > 0 {
			if expected[sum]--; expected[sum] == 0 {
				delete(expected, sum)
			}
			return true
		}
	}
	return false
}
