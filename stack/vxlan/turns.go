package vxlan

import (
	"sync"
	"time"
)

// A peer's MLD messages are handled at once while it sends no more than a burst of
// freeMessages, and then one in each messageInterval.
const (
	freeMessages    = 10
	messageInterval = 100 * time.Millisecond
)

// turns has the peers that send more than that take turns, and rest for as long as they
// have worked. However many they are, together they use half of one processor.
type turns struct {
	mu     sync.Mutex
	worked time.Duration // since the last rest
}

func (t *turns) take(work func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	start := time.Now()
	work()
	if t.worked += time.Since(start); t.worked >= time.Millisecond {
		time.Sleep(min(t.worked, messageInterval))
		t.worked = 0
	}
}

// allowance is one peer's token bucket. The zero value is full.
type allowance struct{ fullAt time.Time }

func (a *allowance) spend(now time.Time) bool {
	owed := max(0, a.fullAt.Sub(now)) + messageInterval
	if owed > freeMessages*messageInterval {
		return false
	}
	a.fullAt = now.Add(owed)
	return true
}
