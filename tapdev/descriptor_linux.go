package tapdev

import (
	"cmp"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// descriptor is a file that never blocks. Go's poller watches it, unless it is
// [unwatched]. It is used through conn, because File.Fd would make it blocking, and then Close could not
// end a read.
type descriptor struct {
	*os.File
	conn syscall.RawConn
}

// newDescriptor takes over fd, which must be non-blocking already.
func newDescriptor(fd int, name string) descriptor {
	return descriptorOf(os.NewFile(uintptr(fd), name))
}

func descriptorOf(file *os.File) descriptor {
	conn, _ := file.SyscallConn() // It fails only for a nil file.
	return descriptor{file, conn}
}

func newSocket(domain, protocol int, name string) (descriptor, error) {
	fd, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return descriptor{}, err
	}
	return newDescriptor(fd, name), nil
}

// control runs f on the descriptor, which stays open meanwhile.
func (d descriptor) control(f func(fd int) error) error {
	var inner error
	err := d.conn.Control(func(fd uintptr) { inner = f(int(fd)) })
	return cmp.Or(err, inner)
}

func closeOnError(c io.Closer, err *error) {
	if *err != nil {
		_ = c.Close() // The first error is the one to tell.
	}
}

// message is a struct mmsghdr, for recvmmsg and sendmmsg.
type message struct {
	unix.Msghdr
	length uint32
}
