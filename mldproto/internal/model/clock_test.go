package model

import (
	"slices"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// clock is a fake clock that shows its armed timers. Unlike faketime.ManualClock
// it runs even a zero-delay timer on the test's goroutine, so a seed replays.
type clock struct {
	mu    sync.Mutex
	now   instant
	armed []*clockTimer
}

type clockTimer struct {
	clock *clock
	at    instant
	f     func()
}

func (c *clock) elapsed() instant {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.now
}

func (c *clock) Now() time.Time { return time.Unix(0, 0).Add(c.elapsed()) }

func (c *clock) NowMonotonic() tcpip.MonotonicTime { return tcpip.MonotonicTime{}.Add(c.elapsed()) }

func (c *clock) AfterFunc(d time.Duration, f func()) tcpip.Timer {
	t := &clockTimer{clock: c, f: f}
	t.Reset(d)
	return t
}

func (c *clock) timers() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.armed)
}

// skip moves to the next timer or to limit, whichever is first, and runs nothing.
func (c *clock) skip(limit instant) instant {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.armed {
		limit = min(limit, t.at)
	}
	c.now = limit
	return c.now
}

// fire runs one timer that is due, and tells whether there was one.
func (c *clock) fire() bool {
	c.mu.Lock()
	i := slices.IndexFunc(c.armed, func(t *clockTimer) bool { return t.at <= c.now })
	if i < 0 {
		c.mu.Unlock()
		return false
	}
	t := c.armed[i]
	t.stopLocked()
	c.mu.Unlock()
	t.f()
	return true
}

func (t *clockTimer) Stop() bool {
	t.clock.mu.Lock()
	defer t.clock.mu.Unlock()
	return t.stopLocked()
}

func (t *clockTimer) stopLocked() bool {
	i := slices.Index(t.clock.armed, t)
	if i >= 0 {
		t.clock.armed = slices.Delete(t.clock.armed, i, i+1)
	}
	return i >= 0
}

func (t *clockTimer) Reset(d time.Duration) {
	t.clock.mu.Lock()
	defer t.clock.mu.Unlock()
	t.stopLocked()
	t.at = t.clock.now + max(d, 0)
	t.clock.armed = append(t.clock.armed, t)
}
