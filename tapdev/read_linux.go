package tapdev

import "time"

const (
	// lingerFrames is how many frames a pause is meant to gather at most. More would save
	// nothing, and might not fit the kernel's queue.
	lingerFrames = 64

	// shortestPause is the least that is worth the change from reading at once.
	shortestPause = time.Millisecond
)

// reader decides when a device is read: as soon as it has a frame, or while a stream flows
// whose datagrams may wait, after a pause.
type reader struct {
	watch *watch
	bell  *bell // nil if there is none, and so no pause
	burst *burst

	// readSome delivers one burst, and reports whether there may be more. It must not wait.
	readSome func(fd uintptr) (more bool, err error)

	err         error
	more        bool
	pause       time.Duration
	last, after time.Time // the end of the last pass, and the first time for a pause
}

func (w *writer) readAll(r *receiver, readSome func(fd uintptr) (more bool, err error)) error {
	if w.bell != nil {
		r.burst.canLinger = w.bell.arm
	}
	return (&reader{watch: &w.watch, bell: w.bell, burst: &r.burst, readSome: readSome}).run()
}

func (r *reader) run() error {
	defer r.burst.end(false)
	for pass := r.pass; r.err == nil; {
		if r.pause == 0 {
			if r.readAtOnce() {
				continue
			}
			time.Sleep(shortestPause) // The process is out of descriptors, so we poll.
		} else if urgent := r.bell.wait(r.pause); urgent {
			// A TAP rings before it has the frame, and more of the kind may follow.
			r.pause, r.after = 0, time.Now().Add(r.pause)
			continue
		}
		for r.more = true; r.more && r.err == nil; {
			r.fail(r.watch.of.conn.Control(pass))
		}
	}
	return r.err
}

// readAtOnce goes on until a pause is due. It returns false if it cannot wait for frames.
func (r *reader) readAtOnce() bool {
	watched, err := r.watch.acquire()
	if err != nil {
		return false
	}
	defer r.watch.release()
	try := func(fd uintptr) bool {
		r.pass(fd)
		return r.more || r.pause > 0 || r.err != nil
	}
	for r.pause == 0 && r.err == nil {
		r.fail(watched.conn.Read(try))
	}
	return true
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *reader) pass(fd uintptr) {
	r.more, r.err = r.readSome(fd)
	if r.burst.end(r.more); !r.more {
		r.pause = 0
		if frames, wish := r.burst.take(); wish > 0 {
			r.pause = r.pace(time.Now(), frames, wish)
		}
	}
}

// pace returns no pause for a stream so slow that one would gather nothing, or so fast that
// it comes in bursts anyway.
func (r *reader) pace(now time.Time, frames int, wish time.Duration) time.Duration {
	gap := now.Sub(r.last)
	if r.last = now; gap > 2*wish || now.Before(r.after) {
		return 0
	}
	if pause := gap * lingerFrames / time.Duration(max(1, frames)); pause >= shortestPause {
		return min(pause, wish)
	}
	return 0
}
