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

// Spool is a bounded buffer in front of a target. Its goroutine writes all that
// has gathered at once, so a burst costs few system calls, and nothing is
// ever held back for more to come.
type Spool struct {
	failed func(error)
	ended  chan struct{}

	mu              sync.Mutex
	filled, emptied sync.Cond
	target          Target    // only the spool's goroutine changes it
	handover        *handover // nil unless the target is about to change
	begin           func(b []byte, isEmpty bool) []byte
	limit           int
	pending         []byte
	movedAt         time.Time // when the write began or last made progress; zero between writes
	started, closed bool
	err             error
}

// NewSpool returns a spool that gathers up to limit bytes. It calls failed if a
// write fails, and writes no more.
func NewSpool(target Target, limit int, failed func(error)) *Spool {
	s := &Spool{target: target, limit: limit, failed: failed, ended: make(chan struct{})}
	s.filled.L, s.emptied.L = &s.mu, &s.mu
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
	s.started = true
	go s.drain(w)
	return nil
}

// Put adds head and body as one piece. It waits while the spool is full.
func (s *Spool) Put(head, body []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.pending) >= s.limit && !s.closed {
		s.emptied.Wait()
	}
	if !s.closed {
		s.pending = append(append(s.pending, head...), body...)
		s.filled.Signal()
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
	s.filled.Signal()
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
		s.filled.Wait()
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
	s.filled.Signal()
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
