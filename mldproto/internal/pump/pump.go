// Package pump drives a state machine that does no I/O. It holds the machine's
// lock and its one timer, writes its packets to a link with no lock held, and
// tries failed writes again. It knows nothing of MLD.
//
// There is no queue. A packet is built when the link can take it, so while the
// link blocks or fails, changes merge in the machine.
package pump

import (
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Machine is what a [Pump] drives. Every method runs under the pump's lock.
type Machine interface {
	// Expire acts on the timers that send nothing. It runs at NextExpiry, even
	// while the link blocks.
	NextExpiry() sched.Time
	Expire(now sched.Time)

	// Poll returns the next packet that is due, or nil. It runs at NextPoll, after
	// SetMTU. The packet must stay as it is until the next Poll.
	NextPoll() sched.Time
	SetMTU(now sched.Time, mtu uint32)
	Poll(now sched.Time) []byte

	// Sent or Refused follows each write. An outage is a link that refused the
	// packet for over a second. A refused packet is tried again until it IsStale.
	Sent(now sched.Time, afterOutage bool)
	Refused(now sched.Time, err error)
	IsStale() bool

	// HasUnsent reports whether there is something that a flush should wait for,
	// and Hurry makes it due.
	HasUnsent() bool
	Hurry(now sched.Time)

	// Settle ends each piece of work. It returns nil, or a function to call once
	// the lock is released.
	Settle() func()
}

// Writer is where a [Pump] writes. It is called with no lock held, and may block.
type Writer interface {
	MTU() uint32
	Write(packet []byte) error
}

// Pump is safe for concurrent use.
type Pump struct {
	link Writer

	mu      sync.Mutex
	machine Machine
	timer   timer
	retry   retry
	flushes flushes
	packet  []byte // being written, or waiting to be tried again
	writing bool   // a goroutine is in the loop of work
	paused  bool
}

// New returns a pump, which does nothing until the first call of Do.
func New(machine Machine, link Writer, clock tcpip.Clock) *Pump {
	p := &Pump{link: link, machine: machine}
	p.timer = timer{clock: clock, origin: clock.NowMonotonic(), fire: func() { p.work(nil) }, at: sched.Never}
	return p
}

// Do runs f under the lock, then sets the timer for what f left to do. It
// never waits for the link.
func (p *Pump) Do(f func(now sched.Time)) {
	p.mu.Lock()
	now := p.timer.now()
	defer p.unlock(now)
	f(now)
}

// TryDo is Do, but it does nothing and returns false if it would have to wait.
func (p *Pump) TryDo(f func(now sched.Time)) bool {
	if !p.mu.TryLock() {
		return false
	}
	now := p.timer.now()
	defer p.unlock(now)
	f(now)
	return true
}

// Pause stops all writing but that of a flush, or lets it go on.
func (p *Pump) Pause(paused bool) { p.Do(func(sched.Time) { p.paused = paused }) }

// unlock ends a piece of work on the machine.
func (p *Pump) unlock(now sched.Time) {
	after := p.machine.Settle()
	at := p.machine.NextExpiry()
	if next := p.nextWriteLocked(); !p.writing {
		at = min(at, next)
	}
	p.timer.set(now, at)
	p.mu.Unlock()
	if after != nil {
		after()
	}
}

// nextWriteLocked also gives up a retry that the machine no longer wants.
func (p *Pump) nextWriteLocked() sched.Time {
	if p.retry.pending() && p.machine.IsStale() {
		p.retry = retry{}
	}
	switch {
	case p.paused && !p.flushes.waiting():
		return sched.Never
	case p.retry.pending():
		return p.retry.at
	default:
		return p.machine.NextPoll()
	}
}

// work does what is due, or until stop is closed, and leaves the rest to the
// timer. An extra call does no harm.
func (p *Pump) work(stop <-chan struct{}) {
	mtu := p.link.MTU()
	p.mu.Lock()
	defer func() { p.unlock(p.timer.now()) }()
	p.timer.stop()
	p.machine.Expire(p.timer.now())
	if p.writing {
		return
	}
	p.writing = true
	for !isClosed(stop) && p.takeLocked(mtu) {
		packet := p.packet
		p.unlock(p.timer.now())
		err := p.link.Write(packet)
		mtu = p.link.MTU()
		p.mu.Lock()
		p.wroteLocked(err)
	}
	p.writing = false
}

// takeLocked reports whether p.packet is due to be written.
func (p *Pump) takeLocked(mtu uint32) bool {
	now := p.timer.now()
	p.machine.SetMTU(now, mtu)
	due := p.nextWriteLocked() <= now
	if due && !p.retry.pending() {
		p.packet = p.machine.Poll(now)
		due = p.packet != nil
	}
	if !due {
		p.endFlushesLocked(now)
	}
	return due
}

func (p *Pump) wroteLocked(err error) {
	now := p.timer.now()
	if err != nil {
		p.retry = p.retry.next(now, err)
		p.machine.Refused(now, err)
		return
	}
	p.machine.Sent(now, p.retry.isOutage())
	p.retry = retry{}
	p.flushes.noteWrite()
	p.endFlushesLocked(now)
}

// endFlushesLocked ends the flushes if there is nothing more to wait for.
func (p *Pump) endFlushesLocked(now sched.Time) {
	if !p.flushes.waiting() {
		return
	}
	next := p.nextWriteLocked()
	// A busy link is worth waiting for once. After that, it gets one try a flush.
	if p.retry.busy && !p.flushes.stalled || p.machine.HasUnsent() && next <= now {
		return
	}
	p.flushes.end()
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
