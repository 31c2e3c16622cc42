package traffic

import (
	"cmp"
	"errors"
	"io"
	"os"
	"time"
)

// This file lets recordings be rotated: renamed, and then made anew.

// rotatable is a target that is known by its path.
type rotatable interface {
	// successor returns what is at the path now, or nil if that is still this target.
	// It leaves the contents alone, and so does the result's commit.
	successor() (Target, error)
}

// handover is a change of target, which waits for its turn among the writes.
type handover struct {
	at     int // in the batch
	target Target
	done   chan struct{}
}

// OnReopen has begin append what a new target starts with. It is called with the lock that
// Offer holds.
func (s *Spool) OnReopen(begin func(b []byte, isEmpty bool) []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.begin = begin
}

// Reopen goes on in what has the target's path now, and reports whether that is something
// else. It changes between two pieces, and returns once the old target is complete. If the
// path cannot be opened, the old target stays.
func (s *Spool) Reopen() (bool, error) {
	h, err := s.planHandover()
	if h == nil {
		return false, err
	}
	select {
	case <-h.done:
		return true, nil
	case <-s.ended:
		return false, s.Err()
	case <-time.After(patience):
		return false, errors.New("the old file is slow to take the rest, and the new one will follow it")
	}
}

func (s *Spool) planHandover() (*handover, error) {
	s.mu.Lock()
	old, ok := s.target.(rotatable)
	closed, busy := s.closed, s.handover != nil
	s.mu.Unlock()
	if !ok || closed {
		return nil, nil
	} else if busy {
		return nil, ErrStalled
	}
	next, err := old.successor()
	if next == nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, next.close(false)
	}
	s.handover = &handover{len(s.pending), next, make(chan struct{})}
	if f, _ := next.(file); s.begin != nil {
		s.pending = s.begin(s.pending, !f.keep)
	}
	s.filled.signal()
	return s.handover, nil
}

// handOver gives the old target the last that is meant for it, and returns the new one's writer.
func (s *Spool) handOver(h *handover, w io.Writer, last []byte) (io.Writer, error) {
	_, err := w.Write(last)
	err = cmp.Or(err, s.target.close(true))
	s.mu.Lock()
	s.target, s.handover = h.target, nil
	s.mu.Unlock()
	if err != nil {
		return nil, err
	}
	defer close(h.done)
	return h.target.commit(s.moved)
}

func (f file) successor() (Target, error) {
	own, err := f.Stat()
	if err != nil || !own.Mode().IsRegular() {
		return nil, err
	}
	info, err := os.Stat(f.Name())
	if err == nil && os.SameFile(own, info) {
		return nil, nil
	} else if err == nil && !info.Mode().IsRegular() { // Opening a pipe would wait.
		return nil, errors.New(f.Name() + " is no longer a regular file")
	}
	opened, err := os.OpenFile(f.Name(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666)
	if err != nil {
		return nil, err
	}
	return file{File: opened, keep: info != nil && info.Size() > 0}.locked()
}

// successor is a directory with no file open, so each is opened by its name again.
func (d *directory) successor() (Target, error) { return OpenDirectory(d.path) }
