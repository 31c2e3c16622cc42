package traffic

import (
	"cmp"
	"errors"
	"io"
	"math"
	"sync"
	"time"
)

// patience is how long a reader may take nothing before it counts as stalled.
const patience = 2 * time.Second

// The states of a spool that may pass.
var (
	ErrNoReader = errors.New("the named pipe has no reader yet")
	ErrStalled  = errors.New("its reader has stalled")
)

// Target is where a [Spool] writes. It is opened, but still as it was found.
type Target interface {
	// commit readies the target for its first write, and returns what takes the
	// writes. That calls moved whenever a part of one has gone.
	commit(moved func()) (io.Writer, error)

	// close removes what was made for a target that has not been committed.
	close(committed bool) error
}

// prompt is a target that can be written without the risk of waiting.
type prompt interface {
	// writeNow returns how much was taken. An error is left for the next write to find.
	writeNow([]byte) int
}

// Spool is a bounded buffer in front of a target. Its goroutine writes all that
// has gathered at once, so a burst costs few system calls. Only with a [Batch]
// is anything held back for more to come.
type Spool struct {
	failed func(error)
	ended  chan struct{}

	mu              sync.Mutex
	filled          wakeup
	emptied         sync.Cond
	target          Target    // only the spool's goroutine changes it
	handover        *handover // nil unless the target is about to change
	begin           func(b []byte, isEmpty bool) []byte
	limit           int
	batch           *Batch // nil for none
	pending         []byte
	movedAt         time.Time // when the write began or last made progress; zero between writes
	started, closed bool
	err             error
}

// NewSpool returns a spool that gathers up to limit bytes. It calls failed if a
// write fails, and writes no more.
func NewSpool(target Target, limit int, failed func(error)) *Spool {
	s := &Spool{target: target, limit: limit, failed: failed, ended: make(chan struct{})}
	s.filled.cond.L, s.emptied.L = &s.mu, &s.mu
	return s
}

// Start empties a file that exists, and begins to write.
func (s *Spool) Start() error {
	w, err := s.target.commit(s.moved)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.started = true; s.batch != nil {
		s.filled.usePipe()
	}
	go s.drain(w)
	return nil
}

// HoldBack has pieces wait for others, as far as b's link does not see to that. It must come
// before the link's first packet.
func (s *Spool) HoldBack(b *Batch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.batch = b; b != nil {
		b.spools = append(b.spools, s)
	}
}

func (s *Spool) endBurst() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.pending) > 0 {
		s.filled.signalSoon()
	}
}

// Put adds head and body as one piece. It waits while the spool is full.
func (s *Spool) Put(head, body []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.pending) >= s.limit && !s.closed {
		s.emptied.Wait()
	}
	s.addLocked(head, body)
}

// IsFull reports whether Put would wait.
func (s *Spool) IsFull() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.pending) >= s.limit
}

// Add is Put for a caller that must not wait, and has seen that the spool is not full.
func (s *Spool) Add(head, body []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.addLocked(head, body)
}

func (s *Spool) addLocked(head, body []byte) {
	if s.closed {
		return
	}
	// Waking the goroutine costs more than several writes do.
	idle := s.started && len(s.pending) == 0 && s.movedAt.IsZero() && s.handover == nil
	more := s.batch.isInBurst()
	if t, ok := s.target.(prompt); ok && idle && len(head) == 0 && !more && s.batch.wait() == 0 {
		if body = body[t.writeNow(body):]; len(body) == 0 {
			return
		}
	}
	before := len(s.pending)
	if s.pending = append(append(s.pending, head...), body...); before == 0 && !more || !s.mayHoldLocked() {
		s.filled.signal()
	}
}

// mayHoldLocked is false once holding back could make Put wait.
func (s *Spool) mayHoldLocked() bool {
	return len(s.pending) < s.limit/2 && s.handover == nil && !s.closed
}

// holdLocked waits for more to gather.
func (s *Spool) holdLocked(d time.Duration) {
	over := false
	timer := time.AfterFunc(d, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		over = true
		s.filled.signal()
	})
	defer timer.Stop()
	for !over && s.mayHoldLocked() {
		s.filled.wait()
	}
}

// Offer has add append one piece, unless the spool is full or has failed.
func (s *Spool) Offer(add func([]byte) []byte) (taken bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.pending) >= s.limit || s.closed {
		return false
	}
	s.pending = add(s.pending)
	s.filled.signal()
	return true
}

// LiftLimit makes room for all that is still to come, so that Put waits no more.
// It is for the end, when the input has stopped.
func (s *Spool) LiftLimit() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limit = math.MaxInt
	s.emptied.Broadcast()
}

func (s *Spool) moved() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.movedAt = time.Now()
}

func (s *Spool) drain(w io.Writer) {
	defer close(s.ended)
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.filled.close()
	}()
	for batch, h := s.swap(nil); len(batch) > 0 || h != nil; batch, h = s.swap(batch) {
		var err error
		rest := batch
		if h != nil {
			w, err = s.handOver(h, w, batch[:h.at])
			rest = batch[h.at:]
		}
		if err == nil {
			_, err = w.Write(rest)
		}
		if err != nil {
			s.stop(err)
			s.failed(err)
			return
		}
	}
}

// swap trades a batch that has been written for the next, and any handover within
// that. It returns neither only after Close.
func (s *Spool) swap(written []byte) ([]byte, *handover) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.movedAt = (time.Time{}); len(s.pending) == 0 && s.handover == nil && !s.closed; {
		s.filled.wait()
	}
	if d := s.batch.wait(); d > 0 {
		s.holdLocked(d)
	}
	batch := s.pending
	s.pending, s.movedAt = written[:0], time.Now()
	s.emptied.Broadcast()
	return batch, s.handover
}

func (s *Spool) stop(err error) (started bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed, s.err = true, cmp.Or(s.err, err)
	s.filled.signal()
	s.emptied.Broadcast()
	return s.started
}

// Err returns what is wrong now: a failed write, ErrNoReader, ErrStalled or nil.
func (s *Spool) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch p, isPipe := s.target.(*pipe); {
	case s.err != nil:
		return s.err
	case isPipe && p.awaitsReader():
		return ErrNoReader
	case !s.movedAt.IsZero() && time.Since(s.movedAt) >= patience:
		return ErrStalled
	}
	return nil
}

// Close writes what has gathered, for as long as the reader takes any, and closes
// the target. Its error says that some of it was not written.
func (s *Spool) Close() error {
	if started := s.stop(nil); !started {
		return s.target.close(false)
	}
	for {
		select {
		case <-s.ended:
			return cmp.Or(s.err, s.target.close(true))
		case <-time.After(patience / 20):
			if err := s.Err(); errors.Is(err, ErrStalled) || errors.Is(err, ErrNoReader) {
				return err // The write that is stuck keeps the target.
			}
		}
	}
}
