package pump

import (
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// How long a flush waits: for the link to take one packet, and in all. These
// are in real time, as they guard against a real blocked link.
const (
	flushPatience = time.Second
	flushLimit    = 5 * time.Second
)

// flushes is the callers that wait for packets to go out.
type flushes struct {
	done    chan struct{} // nil while nobody waits
	writes  uint64        // that succeeded
	stalled bool          // a flush gave up, and no write has succeeded since
}

func (f *flushes) waiting() bool { return f.done != nil }

func (f *flushes) begin() <-chan struct{} {
	if f.done == nil {
		f.done = make(chan struct{})
	}
	return f.done
}

func (f *flushes) end() {
	close(f.done)
	f.done = nil
}

func (f *flushes) noteWrite() { f.writes, f.stalled = f.writes+1, false }

// Flush waits until all that is unsent has been written, or the link has failed
// or blocked. It leaves the writing to another goroutine, as its caller may hold
// locks that the link needs.
func (p *Pump) Flush() {
	done, writes := p.beginFlush()
	if done == nil {
		return
	}
	// The goroutine is unknown to the clock, so it must not outlast the flush: a
	// fake clock would run ahead of it.
	worked := make(chan struct{})
	go func() {
		defer close(worked)
		p.work(done)
	}()

	patience := time.NewTicker(flushPatience)
	defer patience.Stop()
	ticks := flushLimit / flushPatience
	for _, event := range []<-chan struct{}{done, worked} {
		for !isClosed(event) {
			select {
			case <-event:
			case <-patience.C:
				stalled := false
				p.Do(func(sched.Time) {
					stalled, writes = p.flushes.writes == writes, p.flushes.writes
					p.flushes.stalled = stalled
				})
				if ticks--; stalled || ticks == 0 {
					return
				}
			}
		}
	}
}

// beginFlush returns a nil channel if there is nothing worth waiting for. It sets
// no timer, so that the flush's own goroutine does the work.
func (p *Pump) beginFlush() (done <-chan struct{}, writes uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.writing && p.flushes.stalled || !p.writing && !p.retry.pending() && !p.machine.HasUnsent() {
		return nil, 0
	}
	now := p.timer.now()
	p.machine.Hurry(now)
	p.retry.at = now
	return p.flushes.begin(), p.flushes.writes
}
