package tapdev

import (
	"io"
	"unsafe"

	"golang.org/x/sys/unix"
)

// frameFile is a TAP device or a socket, of which each read gives one finished frame.
type frameFile struct {
	*writer
	connectionless bool // it is a socket with no peer that could hang up
}

// readAhead is how many bytes of waiting frames are read before any is delivered.
// Frames that are delivered together wake their socket's reader only once.
const readAhead = 48 << 10

// read uses raw system calls, as the descriptor never blocks. File.Read would wake
// the runtime's monitor thread after every wait, which costs more than the whole
// trip through netstack.
func (p *frameFile) read(r *receiver) error {
	const room = maxFrame + 1 // A frame that fills it has been cut short.
	buffer, frames := make([]byte, readAhead+room), make([][]byte, 0, batchSize)
	return p.readAll(r, func(fd uintptr) (again bool, err error) {
		frames, again = frames[:0], true
		for free := buffer; len(free) >= room && len(frames) < batchSize && again && err == nil; {
			n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&free[0])), room)
			switch {
			case errno == unix.EAGAIN:
				again = false
			case errno == unix.EINTR, p.connectionless && (errno == unix.ECONNREFUSED || errno == unix.ENETDOWN):
				// The error is about one moment, or one packet.
			case errno != 0:
				err = errno
			case n == 0 && !p.connectionless:
				err = io.EOF
			case n > maxFrame:
				r.malformed.Add(1)
				free = nil // A flood of these must not keep Close waiting.
			default:
				frames, free = append(frames, free[:n:n]), free[n:]
			}
		}
		r.burst.begin(len(frames))
		for _, frame := range frames {
			r.receive(frame, offload{}, 0)
		}
		return again, err
	})
}
