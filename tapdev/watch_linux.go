package tapdev

import (
	"cmp"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Go's poller wakes a thread for each frame that comes to a descriptor which it watches, even
// if no goroutine waits for that. So a device's own descriptor is unwatched, and whoever has
// to wait does so on a copy, which is closed while nobody does.

// unwatched takes over d, and returns a descriptor that the poller does not know.
func unwatched(d descriptor) (descriptor, error) {
	defer d.Close()
	fd, err := d.dup()
	if err != nil {
		return descriptor{}, err
	}
	err = unix.SetNonblock(fd, false)
	own := newDescriptor(fd, d.Name())
	err = cmp.Or(err, unix.SetNonblock(fd, true))
	closeOnError(own, &err)
	return own, err
}

func (d descriptor) dup() (copied int, err error) {
	err = d.control(func(fd int) (err error) {
		copied, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	return copied, err
}

// watch is the copy that a device's reader and writer share.
type watch struct {
	of descriptor

	mu      sync.Mutex
	watched descriptor // open while it has users
	users   int
	closed  bool
}

func (w *watch) acquire() (descriptor, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return descriptor{}, os.ErrClosed
	}
	if w.users == 0 {
		fd, err := w.of.dup()
		if err != nil {
			return descriptor{}, err
		}
		w.watched = newDescriptor(fd, w.of.Name())
	}
	w.users++
	return w.watched, nil
}

func (w *watch) release() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.users--; w.users == 0 {
		_ = w.watched.Close() // It is only a copy.
	}
}

func (w *watch) setWriteDeadline(t time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = w.watched.SetWriteDeadline(t) // It fails only if nobody waits.
}

// close ends all waits.
func (w *watch) close() {
	w.mu.Lock()
	w.closed = true
	watched := w.watched
	w.mu.Unlock()
	_ = watched.Close() // This waits for the reader, which may be about to take the lock.
}
