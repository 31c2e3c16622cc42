package mldproto_test

import (
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/faketime"
)

// steppedClock is a fake clock whose timers run only inside Advance. Netstack's starts
// one that is due at once on a goroutine, where it races with the test's next step.
type steppedClock struct {
	*faketime.ManualClock

	changed   *sync.Cond
	advancing int
}

func newSteppedClock() *steppedClock {
	return &steppedClock{ManualClock: faketime.NewManualClock(), changed: sync.NewCond(new(sync.Mutex))}
}

func (c *steppedClock) AfterFunc(d time.Duration, f func()) tcpip.Timer {
	return c.ManualClock.AfterFunc(d, func() {
		c.changed.L.Lock()
		for c.advancing == 0 {
			c.changed.Wait()
		}
		c.changed.L.Unlock()
		f()
	})
}

func (c *steppedClock) Advance(d time.Duration) {
	c.count(1)
	defer c.count(-1)
	c.ManualClock.Advance(d)
}

// release lets timers run from now on, so that none outlives the test.
func (c *steppedClock) release() { c.count(1) }

func (c *steppedClock) count(step int) {
	c.changed.L.Lock()
	defer c.changed.L.Unlock()
	c.advancing += step
	c.changed.Broadcast()
}
