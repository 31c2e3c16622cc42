package tapdev

import (
	"io"
	"unsafe"

	"golang.org/x/sys/unix"
)

// newFrameReader returns a function that waits for the next frame, which is valid
// until the next call.
//
// It reads with raw system calls, as the descriptor never blocks. File.Read would
// wake the runtime's monitor thread after every wait, which costs more than the
// whole trip through netstack.
func (d *Device) newFrameReader() func() ([]byte, error) {
	conn, err := d.file.SyscallConn()
	if err != nil {
		return func() ([]byte, error) { return nil, err }
	}
	frame := make([]byte, maxFrame)
	var n uintptr
	var errno unix.Errno
	try := func(fd uintptr) bool {
		n, _, errno = unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&frame[0])), maxFrame)
		return errno != unix.EAGAIN
	}
	return func() ([]byte, error) {
		switch err := conn.Read(try); {
		case err != nil:
			return nil, err
		case errno == unix.EINTR:
			return nil, nil
		case errno != 0:
			return nil, errno
		case n == 0:
			return nil, io.EOF
		}
		return frame[:min(n, maxFrame)], nil
	}
}
