package vxlan

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"
)

// sendmsg is one call with its arguments. It is pooled, so that no write allocates.
//
// The call is a raw one. Package net lets one goroutine write at a time, and wakes the
// runtime's monitor thread, which together cost a hub more than its sending does.
type sendmsg struct {
	header  syscall.Msghdr
	payload syscall.Iovec
	to4     syscall.RawSockaddrInet4
	to6     syscall.RawSockaddrInet6
	from4   struct {
		syscall.Cmsghdr
		syscall.Inet4Pktinfo
	}
	from6 struct {
		syscall.Cmsghdr
		syscall.Inet6Pktinfo
	}
	errno syscall.Errno
	call  func(fd uintptr)
}

var sendmsgPool = sync.Pool{New: func() any {
	s := new(sendmsg)
	s.call = func(fd uintptr) {
		_, _, s.errno = syscall.RawSyscall(sysSendmsg, fd, uintptr(unsafe.Pointer(&s.header)), syscall.MSG_DONTWAIT)
	}
	return s
}}

func (s *sendmsg) set(b []byte, to netip.AddrPort, from *local, ipv4 bool) {
	s.header = syscall.Msghdr{Iov: &s.payload, Iovlen: 1}
	s.payload.Base = &b[0]
	s.payload.SetLen(len(b))
	port := binary.NativeEndian.Uint16([]byte{byte(to.Port() >> 8), byte(to.Port())})
	if ipv4 {
		s.to4 = syscall.RawSockaddrInet4{Family: syscall.AF_INET, Port: port, Addr: to.Addr().As4()}
		s.header.Name, s.header.Namelen = (*byte)(unsafe.Pointer(&s.to4)), syscall.SizeofSockaddrInet4
	} else {
		s.to6 = syscall.RawSockaddrInet6{Family: syscall.AF_INET6, Port: port, Addr: to.Addr().As16()}
		s.header.Name, s.header.Namelen = (*byte)(unsafe.Pointer(&s.to6)), syscall.SizeofSockaddrInet6
	}
	switch {
	case from == nil:
	case ipv4:
		s.from4.Spec_dst = from.address.As4()
		s.setControl(&s.from4.Cmsghdr, syscall.IPPROTO_IP, syscall.IP_PKTINFO, syscall.SizeofInet4Pktinfo)
	default:
		if s.from6.Inet6Pktinfo = (syscall.Inet6Pktinfo{Addr: from.address.As16()}); from.address.IsLinkLocalUnicast() {
			s.from6.Ifindex = from.device
		}
		s.setControl(&s.from6.Cmsghdr, syscall.IPPROTO_IPV6, syscall.IPV6_PKTINFO, syscall.SizeofInet6Pktinfo)
	}
}

func (s *sendmsg) setControl(h *syscall.Cmsghdr, level, kind int32, size int) {
	h.Level, h.Type = level, kind
	h.SetLen(syscall.CmsgLen(size))
	s.header.Control = (*byte)(unsafe.Pointer(h))
	s.header.SetControllen(syscall.CmsgLen(size))
}

// write waits up to a second for room, unless the destination never waits. It polls for
// that, which spares every other datagram the wake-up of the runtime's poller.
func (k *kernelSocket) write(b []byte, to *destination) error {
	if a := to.addrPort.Addr(); a.Zone() != "" || k.ipv4 && !a.Is4() {
		_, err := k.conn.WriteToUDPAddrPort(b, to.addrPort)
		return err
	}
	s, _ := sendmsgPool.Get().(*sendmsg)
	defer sendmsgPool.Put(s)
	s.set(b, to.addrPort, to.from.Load(), k.ipv4)
	for waited, wait := time.Duration(0), time.Millisecond/4; ; waited, wait = waited+wait, min(2*wait, 32*time.Millisecond) {
		switch {
		case to.sibling == nil && k.raw.Control(s.call) != nil, to.sibling != nil && !to.sibling.use(s.call):
			return net.ErrClosed
		case s.errno == 0:
			return nil
		case s.errno != syscall.EAGAIN:
			return &net.OpError{Op: "write", Net: "udp", Addr: to.udp, Err: os.NewSyscallError("sendmsg", s.errno)}
		case to.neverWaits || waited >= writePatience:
			return &net.OpError{Op: "write", Net: "udp", Addr: to.udp, Err: syscall.ENOBUFS}
		}
		time.Sleep(wait)
	}
}
