package tapdev

import (
	"io"
	"unsafe"

	"golang.org/x/sys/unix"
)

// filePort is a TAP device or a socket, of which each read gives one finished frame.
type filePort struct {
	*writer
	connectionless bool // it is a socket with no peer that could hang up
}

// read uses raw system calls, as the descriptor never blocks. File.Read would wake
// the runtime's monitor thread after every wait, which costs more than the whole
// trip through netstack.
func (p *filePort) read(r *receiver) error {
	frame := make([]byte, maxFrame+1) // A frame that fills it has been cut short.
	var n uintptr
	var errno unix.Errno
	try := func(fd uintptr) bool {
		n, _, errno = unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&frame[0])), uintptr(len(frame)))
		return errno != unix.EAGAIN
	}
	for {
		switch err := p.conn.Read(try); {
		case err != nil:
			return err
		case errno == unix.EINTR, p.connectionless && (errno == unix.ECONNREFUSED || errno == unix.ENETDOWN):
			// The error is about one moment, or one packet.
		case errno != 0:
			return errno
		case n == 0 && !p.connectionless:
			return io.EOF
		case n > maxFrame:
			r.malformed.Add(1)
		default:
			r.receive(frame[:n], offload{}, 0)
		}
	}
}
