package traffic

import (
	"os"
	"sync"
	"time"
)

// wakeup is a condition variable for one goroutine. Its methods need L held.
//
// Waking a goroutine at once starts another thread, which costs more than a batch takes to
// write. So there is also a slower way, through a pipe: the thread that took it finds the
// goroutine ready when it has run out of work, and runs it.
type wakeup struct {
	cond           sync.Cond
	reader, writer *os.File // nil for no pipe
	reading        bool
	written        bool // during this wait
	tokens         [16]byte
}

// usePipe does nothing where the runtime cannot poll one.
func (w *wakeup) usePipe() {
	if r, end, err := os.Pipe(); err == nil {
		if w.reader, w.writer = r, end; r.SetReadDeadline(time.Time{}) != nil {
			w.close()
		}
	}
}

// wait may return for no reason.
func (w *wakeup) wait() {
	if w.reader == nil {
		w.cond.Wait()
		return
	}
	w.reading, w.written = true, false
	w.cond.L.Unlock()
	_, _ = w.reader.Read(w.tokens[:]) // A deadline ends it too.
	if w.cond.L.Lock(); !w.reading {
		_ = w.reader.SetReadDeadline(time.Time{}) // It worked before.
	}
	w.reading = false
}

func (w *wakeup) signal() {
	if w.cond.Signal(); w.reading {
		w.reading = false
		_ = w.reader.SetReadDeadline(time.Unix(0, 1)) // It worked before.
	}
}

// signalSoon takes the slower way, if there is one.
func (w *wakeup) signalSoon() {
	if w.cond.Signal(); w.reading && !w.written {
		w.written = true
		_, _ = w.writer.WriteString("!") // The pipe is open, and has room.
	}
}

// close must not come during a wait.
func (w *wakeup) close() {
	_, _ = w.reader.Close(), w.writer.Close() // They hold nothing, and may be nil.
	w.reader, w.writer = nil, nil
}
