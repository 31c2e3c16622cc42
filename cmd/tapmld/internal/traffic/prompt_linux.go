package traffic

import (
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// promptFile writes what a pipe or a socket takes at once. Its calls are raw, as others would
// wake the runtime's monitor thread. A nil promptFile takes nothing.
type promptFile struct {
	conn syscall.RawConn
	call func(fd uintptr) // kept so that no write allocates

	piece unix.Iovec
	taken uintptr
	errno unix.Errno
}

// newPromptFile is told whether we have opened f ourselves. Any other file's mode is shared
// with other processes, so each call has to ask not to wait.
func newPromptFile(f *os.File, own bool) *promptFile {
	info, err := f.Stat()
	if err != nil || info.Mode()&(os.ModeNamedPipe|os.ModeSocket) == 0 {
		return nil
	}
	flags := uintptr(unix.RWF_NOWAIT)
	if own && f.SetWriteDeadline(time.Time{}) == nil { // Only a non-blocking file has deadlines.
		flags = 0
	}
	p := new(promptFile)
	p.conn, _ = f.SyscallConn() // It fails only for a nil file.
	p.call = func(fd uintptr) {
		const noOffset = ^uintptr(0)
		p.taken, _, p.errno = unix.RawSyscall6(unix.SYS_PWRITEV2, fd, uintptr(unsafe.Pointer(&p.piece)), 1, noOffset, noOffset, flags)
	}
	return p
}

// writeNow gives up for good at any error but that of a full pipe.
func (p *promptFile) writeNow(b []byte) int {
	if p == nil || len(b) == 0 || p.errno != 0 && p.errno != unix.EAGAIN {
		return 0
	}
	p.piece.Base = &b[0]
	p.piece.SetLen(len(b))
	err := p.conn.Control(p.call)
	if p.piece.Base = nil; err != nil || p.errno != 0 {
		return 0
	}
	return int(p.taken)
}
