package mldproto

import (
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/waiter"
)

var noDeadline time.Time

// direction is what readers, or writers, wait on. They take turns, so one
// channel wakes the one whose turn it is, for data, a deadline or Close alike.
type direction struct {
	entry    waiter.Entry
	wake     chan struct{}
	wakeNext chan struct{} // for one that waits for its turn; nil if none needs waking

	mu      sync.Mutex
	timer   *time.Timer
	expired atomic.Bool
}

func (d *direction) init(queue *waiter.Queue, events waiter.EventMask) {
	d.wake = make(chan struct{}, 1)
	d.entry = waiter.NewFunctionEntry(events, func(waiter.EventMask) { poke(d.wake) })
	queue.EventRegister(&d.entry)
}

// poke wakes whoever waits on a channel with room for one, now or next.
func poke(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// interrupt has those who wait look at the deadline, and at whether the socket is closed.
func (d *direction) interrupt() {
	poke(d.wake)
	poke(d.wakeNext)
}

func (d *direction) setDeadline(t time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.timer != nil {
		d.timer.Stop()
		d.timer = nil
	}
	d.expired.Store(!t.IsZero() && !t.After(time.Now()))
	d.interrupt()
	if t.IsZero() || d.expired.Load() {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(time.Until(t), func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.timer == timer {
			d.expired.Store(true)
			d.interrupt()
		}
	})
	d.timer = timer
}
