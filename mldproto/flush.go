package mldproto

import "time"

// How long a flush waits: for the link to take one message, and in all. These
// are in real time, as they guard against a real blocked link.
const (
	flushPatience = time.Second
	flushLimit    = 5 * time.Second
)

// flushers are the callers that wait for changes to go out.
type flushers struct {
	waiting []chan struct{}
	writes  uint64 // that succeeded
	stalled bool   // a flush gave up, and no write has succeeded since
}

// flush waits until each pending change has been sent, or the link has failed or
// blocked. The writing is left to another goroutine: netstack calls some of our
// callers with its own locks held.
func (e *endpoint) flush() {
	e.mu.Lock()
	if e.stalled && e.sending || !e.sending && !e.retry.pending() && !e.listener.HasUnsent() {
		e.mu.Unlock()
		return
	}
	done, writes := make(chan struct{}), e.writes
	e.waiting = append(e.waiting, done)
	e.listener.Hurry(e.now())
	e.retry.at = e.now()
	e.mu.Unlock()

	// The goroutine is unknown to the stack's clock, so it must not outlast the
	// flush: a fake clock would run ahead of it.
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		e.work(done)
	}()
	released, worked := done, ended // each nil once it has been closed
	patience := time.NewTicker(flushPatience)
	defer patience.Stop()
	for ticks := flushLimit / flushPatience; ticks > 0 && (released != nil || worked != nil); {
		select {
		case <-released:
			released = nil
		case <-worked:
			worked = nil
		case <-patience.C:
			if ticks--; e.stalledSince(&writes) {
				return
			}
		}
	}
}

// stalledSince reports whether no write has succeeded since the count was writes,
// and brings that up to date.
func (e *endpoint) stalledSince(writes *uint64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stalled, *writes = e.writes == *writes, e.writes
	return e.stalled
}

// releaseFlushersLocked ends the wait if there is nothing more to wait for.
func (e *endpoint) releaseFlushersLocked() {
	// A full queue is worth waiting for once. After that, it gets one try a flush.
	if len(e.waiting) == 0 || e.retry.queueFull && !e.stalled || e.listener.HasUnsent() && e.nextSendLocked() <= e.now() {
		return
	}
	for _, done := range e.waiting {
		close(done)
	}
	e.waiting = nil
}
