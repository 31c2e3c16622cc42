package mldproto

import (
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/waiter"
)

var noDeadline time.Time

// direction is what readers, or writers, wait on. They take turns, so one
// channel wakes the one that waits, for data, a deadline or Close alike.
type direction struct {
	turn  sync.Mutex
	entry waiter.Entry
	wake  chan struct{}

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

func (d *direction) setDeadline(t time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.timer != nil {
		d.timer.Stop()
		d.timer = nil
	}
	d.expired.Store(!t.IsZero() && !t.After(time.Now()))
	poke(d.wake)
	if t.IsZero() || d.expired.Load() {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(time.Until(t), func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.timer == timer {
			d.expired.Store(true)
			poke(d.wake)
		}
	})
	d.timer = timer
}
