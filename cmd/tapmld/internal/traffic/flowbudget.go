package traffic

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// FlowBudget is the number of flows that some meters may count together. Once it is spent,
// a meter gains room only from the one that holds most, and takes a running stream from it
// only to reach an equal share of half. No packet takes a lock that all meters share.
type FlowBudget struct {
	limit int64
	free  atomic.Int64
	now   func() time.Duration

	mu     sync.Mutex               // orders the changes of meters
	meters atomic.Pointer[[]*Meter] // is replaced, and never changed
}

// NewFlowBudget returns a budget that has no meter yet.
func NewFlowBudget(limit int) *FlowBudget {
	start := time.Now()
	b := &FlowBudget{limit: int64(limit), now: func() time.Duration { return time.Since(start) }}
	b.free.Store(b.limit)
	b.meters.Store(new([]*Meter))
	return b
}

func (b *FlowBudget) add(m *Meter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	meters := append(slices.Clip(*b.meters.Load()), m)
	b.meters.Store(&meters)
}

func (b *FlowBudget) remove(m *Meter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	meters := slices.DeleteFunc(slices.Clone(*b.meters.Load()), func(other *Meter) bool { return other == m })
	b.meters.Store(&meters)
}

// claim reports whether it has found room for one more flow of m. Its caller holds no
// meter's lock.
func (b *FlowBudget) claim(m *Meter) bool {
	for free := b.free.Load(); free > 0; free = b.free.Load() {
		if b.free.CompareAndSwap(free, free-1) {
			return true
		}
	}
	held := m.size.Load()
	if 2*held >= b.limit {
		return false // No other can hold more.
	}
	var largest *Meter
	most, holders := held+1, int64(1)
	for _, other := range *b.meters.Load() {
		size := other.size.Load()
		if size > most {
			largest, most = other, size
		}
		if size > 0 && other != m {
			holders++
		}
	}
	return largest != nil && largest.yield(2*holders*held < b.limit)
}

func (b *FlowBudget) refund(flows int) { b.free.Add(int64(flows)) }
