package vxlan

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"
)

const (
	// udpSegment is UDP_SEGMENT, with which a message passes most of the kernel as one
	// packet, and is then cut into datagrams of the given size.
	udpSegment = 103

	// maxMessage is what UDP can carry over either version of IP.
	maxMessage = 65507

	// refusalMemory is how long a refusal of udpSegment holds, as routes and MTUs change.
	refusalMemory = time.Minute
)

// sendmmsg is one call with its arguments. It is pooled, so that no write allocates.
//
// The call is a raw one. Package net lets one goroutine write at a time, and wakes the
// runtime's monitor thread, which together cost a hub more than its sending does.
type sendmmsg struct {
	headers [batchDatagrams]struct {
		syscall.Msghdr
		_ uint32
	}
	messages [batchDatagrams]message
	count    int
	to4      syscall.RawSockaddrInet4
	to6      syscall.RawSockaddrInet6

	sent  uintptr // messages
	errno syscall.Errno
	call  func(fd uintptr)
}

// message is one datagram, or several of one size, of which the last may be shorter.
type message struct {
	payload         syscall.Iovec
	control         [8]uint64 // aligned for control messages
	datagrams, size int
}

var sendmmsgPool = sync.Pool{New: func() any {
	s := new(sendmmsg)
	s.call = func(fd uintptr) {
		s.sent, _, s.errno = syscall.RawSyscall6(sysSendmmsg, fd, uintptr(unsafe.Pointer(&s.headers)), uintptr(s.count), syscall.MSG_DONTWAIT, 0, 0)
	}
	return s
}}

// set takes the datagrams from first on, and joins those that are smaller than limit.
func (s *sendmmsg) set(b *batch, first, limit int, to *destination, ipv4 bool) {
	named, from := s.name(to.addrPort, ipv4), to.from.Load()
	for s.count = 0; first < len(b.ends); s.count++ {
		h, m := &s.headers[s.count].Msghdr, &s.messages[s.count]
		m.datagrams, m.size = joinable(b, first, limit)
		payload := b.span(first, m.datagrams)
		first += m.datagrams
		m.payload.Base = &payload[0]
		m.payload.SetLen(len(payload))
		*h = named
		h.Iov, h.Iovlen, h.Control = &m.payload, 1, (*byte)(unsafe.Pointer(&m.control))
		if m.datagrams > 1 {
			addControl(h, syscall.IPPROTO_UDP, udpSegment, uint16(m.size))
		}
		switch {
		case from == nil:
		case ipv4:
			addControl(h, syscall.IPPROTO_IP, syscall.IP_PKTINFO, syscall.Inet4Pktinfo{Spec_dst: from.address.As4()})
		case from.address.IsLinkLocalUnicast():
			addControl(h, syscall.IPPROTO_IPV6, syscall.IPV6_PKTINFO, syscall.Inet6Pktinfo{Addr: from.address.As16(), Ifindex: from.device})
		default:
			addControl(h, syscall.IPPROTO_IPV6, syscall.IPV6_PKTINFO, syscall.Inet6Pktinfo{Addr: from.address.As16()})
		}
	}
}

// joinable returns how many datagrams from first on make one message, and the first's size.
func joinable(b *batch, first, limit int) (n, size int) {
	size = len(b.span(first, 1))
	for n = 1; size < limit && first+n < len(b.ends) && len(b.span(first, n)) == n*size; n++ {
		if longer := len(b.span(first, n+1)); longer > min((n+1)*size, maxMessage) {
			break
		}
	}
	return n, size
}

// name returns a header that has only its address.
func (s *sendmmsg) name(to netip.AddrPort, ipv4 bool) syscall.Msghdr {
	port := binary.NativeEndian.Uint16([]byte{byte(to.Port() >> 8), byte(to.Port())})
	if ipv4 {
		s.to4 = syscall.RawSockaddrInet4{Family: syscall.AF_INET, Port: port, Addr: to.Addr().As4()}
		return syscall.Msghdr{Name: (*byte)(unsafe.Pointer(&s.to4)), Namelen: syscall.SizeofSockaddrInet4}
	}
	s.to6 = syscall.RawSockaddrInet6{Family: syscall.AF_INET6, Port: port, Addr: to.Addr().As16()}
	return syscall.Msghdr{Name: (*byte)(unsafe.Pointer(&s.to6)), Namelen: syscall.SizeofSockaddrInet6}
}

func addControl[T uint16 | syscall.Inet4Pktinfo | syscall.Inet6Pktinfo](h *syscall.Msghdr, level, kind int32, value T) {
	at, size := unsafe.Add(unsafe.Pointer(h.Control), h.Controllen), int(unsafe.Sizeof(value))
	c := (*syscall.Cmsghdr)(at)
	c.Level, c.Type = level, kind
	c.SetLen(syscall.CmsgLen(size))
	*(*T)(unsafe.Add(at, syscall.CmsgLen(0))) = value
	h.SetControllen(int(h.Controllen) + syscall.CmsgSpace(size))
}

// reaches is false for an address that only package net can make sense of.
func (k *kernelSocket) reaches(to *destination) bool {
	a := to.addrPort.Addr()
	return a.Zone() == "" && (a.Is4() || !k.ipv4)
}

// segmentLimit returns the size from which datagrams are not joined.
func (k *kernelSocket) segmentLimit(to *destination) int {
	if !k.segments {
		return 0
	}
	if r := to.refused.Load(); r != nil && time.Now().Before(r.until) {
		return r.size
	}
	return math.MaxInt
}

// write waits up to a second for room, unless the destination never waits. It polls for
// that, which spares every other datagram the wake-up of the runtime's poller.
func (k *kernelSocket) write(b *batch, to *destination) (sent int, _ error) {
	s, _ := sendmmsgPool.Get().(*sendmmsg)
	defer sendmmsgPool.Put(s)
	for limit, waited := k.segmentLimit(to), time.Duration(0); sent < len(b.ends); {
		s.set(b, sent, limit, to, k.ipv4)
		switch first := &s.messages[0]; {
		case to.sibling == nil && k.raw.Control(s.call) != nil, to.sibling != nil && !to.sibling.use(s.call):
			return sent, net.ErrClosed
		case s.errno == 0:
			for i := range s.sent {
				sent += s.messages[i].datagrams
			}
			waited = 0
		case first.datagrams > 1 && (s.errno == syscall.EIO || s.errno == syscall.EINVAL || s.errno == syscall.EMSGSIZE):
			limit = first.size // The device cannot cut it up, or the pieces are past the MTU.
			to.refused.Store(&refusal{limit, time.Now().Add(refusalMemory)})
		case s.errno != syscall.EAGAIN:
			return sent, &net.OpError{Op: "write", Net: "udp", Addr: to.udp, Err: os.NewSyscallError("sendmmsg", s.errno)}
		case to.neverWaits || waited >= writePatience:
			return sent, &net.OpError{Op: "write", Net: "udp", Addr: to.udp, Err: syscall.ENOBUFS}
		default:
			wait := min(waited+time.Millisecond/4, 32*time.Millisecond)
			time.Sleep(wait)
			waited += wait
		}
	}
	return sent, nil
}
