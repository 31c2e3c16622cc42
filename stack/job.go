package stack

import (
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// job runs a function on the stack's clock, never twice at once. Netstack tells
// of its events with its locks held, so whatever calls back into it is a job.
type job struct {
	clock   tcpip.Clock
	work    func()
	running sync.Mutex

	mu      sync.Mutex
	timer   tcpip.Timer // nil unless a run is due
	due     tcpip.MonotonicTime
	stopped bool
}

// within has the job run after d, unless it is due sooner.
func (j *job) within(d time.Duration) {
	j.mu.Lock()
	defer j.mu.Unlock()
	due := j.clock.NowMonotonic().Add(d)
	if j.stopped || j.timer != nil && (!due.Before(j.due) || !j.timer.Stop()) {
		return
	}
	j.timer, j.due = j.clock.AfterFunc(d, j.run), due
}

func (j *job) run() {
	j.running.Lock()
	defer j.running.Unlock()
	j.mu.Lock()
	stopped := j.stopped
	j.timer = nil
	j.mu.Unlock()
	if !stopped {
		j.work()
	}
}

// stop ends the job for good. It does not wait for a run that has begun, which
// may be writing to a link that blocks.
func (j *job) stop() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.stopped = true
	if j.timer != nil {
		j.timer.Stop()
	}
}
