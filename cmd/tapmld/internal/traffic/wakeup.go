package traffic

import (
	"os"
	"sync"
	"time"
)

// wakeup is a condition variable for one goroutine. Its methods need L held.
//
// Waking a goroutine as sync.Cond does starts another thread, which costs more than a batch
// takes to write. With a pipe, the thread that signals finds the goroutine ready as soon as it
// runs out of work, and runs it.
type wakeup struct {
	sync.Cond
	reader, writer *os.File // nil for no pipe
	reading        bool
	token          [1]byte
}

// usePipe does nothing where the runtime cannot poll one.
func (w *wakeup) usePipe() {
	if r, end, err := os.Pipe(); err == nil {
		if w.reader, w.writer = r, end; r.SetReadDeadline(time.Time{}) != nil {
			w.close()
		}
	}
}

func (w *wakeup) Wait() {
	if w.reader == nil {
		w.Cond.Wait()
		return
	}
	w.reading = true
	w.L.Unlock()
	_, _ = w.reader.Read(w.token[:]) // The caller checks its condition anyway.
	w.L.Lock()
}

func (w *wakeup) Signal() {
	if w.Cond.Signal(); w.reading {
		w.reading = false
		_, _ = w.writer.WriteString("!") // The pipe is open, and empty.
	}
}

// close must not come during a Wait.
func (w *wakeup) close() {
	_, _ = w.reader.Close(), w.writer.Close() // They hold nothing, and may be nil.
	w.reader, w.writer = nil, nil
}
