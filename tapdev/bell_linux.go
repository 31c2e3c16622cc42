package tapdev

import (
	"cmp"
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

	// floodRoom is the shortest queue of a TAP in which a flood is all but sure to ring.
	floodRoom = 1000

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

	// A timer of Go's would take two wake-ups, and a third of the runtime's monitor thread.
	timer  descriptor
	either descriptor // an epoll instance with the socket and the timer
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
	b.binding.Do(func() { b.works.Store(b.control(b.bind) == nil) })
	return b.works.Load()
}

// bind leaves what it has opened to close, even if it fails.
func (b *bell) bind(socket int) error {
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC)
	if err != nil {
		return err
	}
	b.timer = newDescriptor(timer, "timer") // It blocks, so the poller does not watch it.
	either, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	err = cmp.Or(unix.SetNonblock(timer, true), unix.SetNonblock(either, true))
	b.either = newDescriptor(either, "bell or timer")
	return cmp.Or(err, b.either.SetReadDeadline(time.Time{}), // This fails unless the poller has taken it.
		unix.EpollCtl(either, unix.EPOLL_CTL_ADD, timer, &unix.EpollEvent{Events: unix.EPOLLIN}),
		unix.EpollCtl(either, unix.EPOLL_CTL_ADD, socket, &unix.EpollEvent{Events: unix.EPOLLIN}),
		unix.Bind(socket, &unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_ALL), Ifindex: int(b.index)}))
}

// wait returns when the time is over, or the bell rings. Unless it was only for a datagram,
// that is urgent.
func (b *bell) wait(d time.Duration) (urgent bool) {
	err := b.timer.conn.Control(func(timer uintptr) {
		when, started := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(d))}, false
		closed := b.either.conn.Read(func(uintptr) bool {
			if !started { // From here on, the poller misses no event.
				_, _, errno := unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, timer, 0, uintptr(unsafe.Pointer(&when)), 0, 0, 0)
				started, urgent = true, errno != 0
				return urgent || b.take(&urgent)
			}
			var expiries uint64
			_, _, errno := unix.RawSyscall(unix.SYS_READ, timer, uintptr(unsafe.Pointer(&expiries)), unsafe.Sizeof(expiries))
			return errno != unix.EAGAIN || b.take(&urgent) // The next wait hears a ring that this one has not.
		})
		urgent = urgent || closed != nil
	})
	return urgent || err != nil
}

// take empties the bell, and sets urgent if it has rung for more than a datagram.
func (b *bell) take(urgent *bool) (rung bool) {
	closed := b.conn.Control(func(fd uintptr) {
		var frame [sampled + 1]byte
		for range maxRings {
			n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&frame)), uintptr(len(frame)))
			if errno == unix.EAGAIN {
				return
			}
			rung, *urgent = true, *urgent || errno != 0 || n > sampled
		}
		*urgent = true // The socket may have had no room for a frame.
	})
	return rung || closed != nil
}

// silence is for a TAP that has left for another namespace, where the bell cannot follow, or
// whose queue is too short for a pause.
func (b *bell) silence() {
	if b != nil {
		b.binding.Do(func() {})
		b.works.Store(false)
	}
}

func (b *bell) close() {
	if b != nil {
		b.silence()
		_, _, _ = b.either.Close(), b.timer.Close(), b.Close() // They have nothing to flush.
	}
}
