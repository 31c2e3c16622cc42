package tapdev

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

const (
	// One multicast datagram in so many, at random, rings too. So a sudden flood is read
	// before it fills the kernel's queue. The filter's verdict of one byte marks it.
	floodSample, sampled = 128, 1

	// maxRings is the most that is taken from the bell at once.
	maxRings = 32

	atRandom = atProtocol + 56 // SKF_AD_RANDOM
)

// bell is a second packet socket on a device, which gets the frames that must not wait: all
// but multicast datagrams. The reader listens to it while it pauses. A nil bell does nothing.
type bell struct {
	descriptor
	index int32

	binding sync.Once
	works   atomic.Bool
}

// newBell returns nil without CAP_NET_RAW. The socket costs nothing until it is armed.
func newBell(index int32) *bell {
	socket, err := newSocket(unix.AF_PACKET, 0, "bell")
	if err != nil {
		return nil
	}
	return &bell{descriptor: socket, index: index}
}

// newTAPBell returns a bell for what the kernel sends to a TAP's owner.
func newTAPBell(index int32) *bell {
	var p program
	p.require([]comparison{{unix.BPF_W, atPacketType, unix.PACKET_OUTGOING}})
	p.when(pass)
	b := newBell(index)
	if b.follow(atIP, p) != nil {
		b.close()
		return nil
	}
	return b
}

// follow has the bell ring for what a filter passes. IPv6 packets start at a place.
func (b *bell) follow(at uint32, filter program) error {
	if b == nil {
		return nil
	}
	var p program
	multicast := append(bytesAt(at+atDestination-atIP, 0xff), comparison{unix.BPF_H, atProtocol, unix.ETH_P_IPV6})
	for _, next := range []byte{byte(header.UDPProtocolNumber), header.IPv6FragmentHeader} {
		p.onlyIf(program{
			{Code: unix.BPF_LD | unix.BPF_ABS | unix.BPF_W, K: atRandom},
			{Code: unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K, K: floodSample - 1, Jf: 1},
			{Code: unix.BPF_RET | unix.BPF_K, K: drop},
			{Code: unix.BPF_RET | unix.BPF_K, K: sampled},
		}, multicast, bytesAt(at+atNextHeader-atIP, next))
	}
	return append(p, filter...).attach(b.descriptor)
}

// arm reports whether the bell works.
func (b *bell) arm() bool {
	b.binding.Do(func() {
		b.works.Store(b.control(func(fd int) error {
			return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_ALL), Ifindex: int(b.index)})
		}) == nil)
	})
	return b.works.Load()
}

// wait returns when the time is over, or the bell rings. Unless it was only for a datagram,
// that is urgent.
func (b *bell) wait(d time.Duration) (urgent bool) {
	_ = b.SetReadDeadline(time.Now().Add(d)) // If it is closed, the read says so.
	err := b.conn.Read(func(fd uintptr) bool {
		var frame [sampled + 1]byte
		for rings := range maxRings {
			n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&frame)), uintptr(len(frame)))
			if errno == unix.EAGAIN {
				return rings > 0
			}
			urgent = urgent || errno != 0 || n > sampled
		}
		urgent = true // The socket may have had no room for a frame.
		return true
	})
	return urgent || err != nil && !errors.Is(err, os.ErrDeadlineExceeded)
}

// silence is for a TAP that has left for another namespace, where the bell cannot follow.
func (b *bell) silence() {
	if b != nil {
		b.binding.Do(func() {})
		b.works.Store(false)
	}
}

func (b *bell) close() {
	if b != nil {
		_ = b.Close() // It has nothing to flush.
	}
}
