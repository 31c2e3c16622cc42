//go:build !386 && !s390x

package vxlan

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"unsafe"
)

// quickWriter sends on an ordinary UDP socket with raw system calls. Package net
// lets one goroutine write at a time, and wakes the runtime's monitor thread, which
// together cost a hub more than its sending does.
type quickWriter struct {
	conn syscall.RawConn
	ipv4 bool // the socket's family
}

// newQuickWriter returns nil for any other kind of connection.
func newQuickWriter(conn net.PacketConn) *quickWriter {
	udp, ok := conn.(*net.UDPConn)
	if !ok {
		return nil
	}
	raw, err := udp.SyscallConn()
	if err != nil {
		return nil
	}
	return &quickWriter{raw, addrPortOf(udp.LocalAddr()).Addr().Is4()}
}

// sendto is one call with its arguments. It is pooled, so that no write allocates.
type sendto struct {
	payload []byte
	to4     syscall.RawSockaddrInet4
	to6     syscall.RawSockaddrInet6
	ipv4    bool
	errno   syscall.Errno
	call    func(fd uintptr)
}

var sendtoPool = sync.Pool{New: func() any {
	s := new(sendto)
	s.call = s.run
	return s
}}

func (s *sendto) run(fd uintptr) {
	to, size := unsafe.Pointer(&s.to6), syscall.SizeofSockaddrInet6
	if s.ipv4 {
		to, size = unsafe.Pointer(&s.to4), syscall.SizeofSockaddrInet4
	}
	_, _, s.errno = syscall.RawSyscall6(syscall.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&s.payload[0])), uintptr(len(s.payload)), syscall.MSG_DONTWAIT, uintptr(to), uintptr(size))
}

// try reports whether it sent b. If not, package net waits for room or names the error.
func (w *quickWriter) try(b []byte, to netip.AddrPort) bool {
	if w == nil || to.Addr().Zone() != "" || w.ipv4 && !to.Addr().Is4() {
		return false
	}
	s, _ := sendtoPool.Get().(*sendto)
	defer sendtoPool.Put(s)
	port := binary.NativeEndian.Uint16([]byte{byte(to.Port() >> 8), byte(to.Port())})
	if s.payload, s.ipv4 = b, w.ipv4; w.ipv4 {
		s.to4 = syscall.RawSockaddrInet4{Family: syscall.AF_INET, Port: port, Addr: to.Addr().As4()}
	} else {
		s.to6 = syscall.RawSockaddrInet6{Family: syscall.AF_INET6, Port: port, Addr: to.Addr().As16()}
	}
	return w.conn.Control(s.call) == nil && s.errno == 0
}
