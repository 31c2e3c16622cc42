package tapdev

import (
	"iter"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// maxPieces is the most pieces that a packet is written from, and well within the
// kernel's limit. A packet of more is copied into one.
const maxPieces = 64

// sender has the kernel gather each frame from its packet's own buffers. It uses
// raw system calls, for the reason that [frameFile.read] gives. One goroutine uses it
// at a time.
type sender struct {
	conn   syscall.RawConn
	socket bool   // it takes many frames in one call, which a TAP does not
	prefix []byte // goes before each frame

	// to tells a device with no link-layer header what it is given. It is nil for any other.
	to *unix.RawSockaddrLinklayer

	pieces   []unix.Iovec
	messages []message
	sent     int
	errno    unix.Errno
	call     func(fd uintptr) // sendMessages, kept so that no write allocates
}

func newSender(d descriptor, socket bool, prefix []byte) *sender {
	s := &sender{conn: d.conn, socket: socket, prefix: prefix}
	s.call = s.sendMessages
	return s
}

// send stops at the first packet that fails, which is with EAGAIN on a full link.
func (s *sender) send(pkts []*stack.PacketBuffer) (sent int, err error) {
	for sent < len(pkts) && err == nil {
		s.gather(pkts[sent:min(sent+batchSize, len(pkts))])
		s.sent, s.errno = 0, 0
		if err = s.conn.Control(s.call); s.errno != 0 {
			err = s.errno
		}
		sent += s.sent
		clear(s.pieces) // The buffers are not ours to keep.
	}
	return sent, err
}

func (s *sender) gather(pkts []*stack.PacketBuffer) {
	s.pieces, s.messages = s.pieces[:0], s.messages[:0]
	for _, pkt := range pkts {
		first := len(s.pieces)
		s.add(s.prefix)
		start := len(s.pieces)
		for piece := range piecesOf(pkt) {
			s.add(piece)
		}
		if len(s.pieces)-start > maxPieces {
			whole := pkt.ToBuffer()
			s.pieces = s.pieces[:start]
			s.add(whole.Flatten())
			whole.Release()
		}
		var m message
		if s.to != nil {
			m.Name, m.Namelen = (*byte)(unsafe.Pointer(s.to)), unix.SizeofSockaddrLinklayer
		}
		if count := len(s.pieces) - first; count > 0 {
			m.Iov = &s.pieces[first] // If the slice grows later, this still holds the pieces.
			m.SetIovlen(count)
		}
		s.messages = append(s.messages, m)
	}
}

func (s *sender) add(piece []byte) {
	if len(piece) > 0 {
		v := unix.Iovec{Base: &piece[0]}
		v.SetLen(len(piece))
		s.pieces = append(s.pieces, v)
	}
}

func (s *sender) sendMessages(fd uintptr) {
	for s.sent < len(s.messages) && s.errno == 0 {
		m, n := &s.messages[s.sent], uintptr(1)
		if s.socket {
			n, _, s.errno = unix.RawSyscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(m)), uintptr(len(s.messages)-s.sent), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0)
		} else {
			_, _, s.errno = unix.RawSyscall(unix.SYS_WRITEV, fd, uintptr(unsafe.Pointer(m.Iov)), uintptr(m.Iovlen))
		}
		if s.errno == 0 {
			s.sent += int(n)
		}
	}
}

// piecesOf yields the bytes of a packet, headers included, where they lie. The
// packet's other accessors allocate, or copy the bytes that its clones share.
func piecesOf(pkt *stack.PacketBuffer) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		views, unused := pkt.AsViewList()
		for v := views.Front(); v != nil; v = v.Next() {
			piece := v.AsSlice()
			skip := min(unused, len(piece))
			if unused -= skip; !yield(piece[skip:]) {
				return
			}
		}
	}
}
