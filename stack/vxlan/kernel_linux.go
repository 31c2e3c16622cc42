package vxlan

import (
	"log/slog"
	"net"
	"net/netip"
	"syscall"
	"unsafe"
)

// kernelSocket is an ordinary UDP socket of Linux, which can tell how a datagram came,
// and send from a chosen address.
type kernelSocket struct {
	conn     *net.UDPConn
	raw      syscall.RawConn
	ipv4     bool // the socket's family
	segments bool // Linux knows UDP_SEGMENT. Before 4.18 it would send one long datagram.

	// These are set before the first read or write.
	paths       *reversePath // nil if any interface will do
	hasSiblings bool

	control [8]uint64 // the reader's; aligned for control messages
}

// newKernelSocket returns nil for any other kind of connection. It changes nothing.
func newKernelSocket(conn net.PacketConn) *kernelSocket {
	udp, ok := conn.(*net.UDPConn)
	if !ok {
		return nil
	}
	raw, err := udp.SyscallConn()
	if err != nil {
		return nil
	}
	k := &kernelSocket{conn: udp, raw: raw, ipv4: addrPortOf(udp.LocalAddr()).Addr().Is4()}
	k.segments = k.use(func(fd int) error {
		_, err := syscall.GetsockoptInt(fd, syscall.IPPROTO_UDP, udpSegment)
		return err
	}) == nil
	return k
}

// use calls f with the socket's descriptor.
func (k *kernelSocket) use(f func(fd int) error) (err error) {
	if closed := k.raw.Control(func(fd uintptr) { err = f(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

func (k *kernelSocket) start(checkPaths bool) {
	err := k.use(func(fd int) (err error) {
		if k.ipv4 {
			err = syscall.SetsockoptInt(fd, syscall.IPPROTO_IP, syscall.IP_PKTINFO, 1)
		} else {
			err = syscall.SetsockoptInt(fd, syscall.IPPROTO_IPV6, syscall.IPV6_RECVPKTINFO, 1)
		}
		if err == nil && checkPaths {
			k.paths, err = newReversePath(fd)
		}
		return err
	})
	if err != nil && checkPaths {
		slog.Warn("cannot tell which interface a VXLAN datagram comes by, so one from outside the VPN may be heard", "error", err)
	}
}

func (k *kernelSocket) read(b []byte) (int, arrival, error) {
	control := unsafe.Slice((*byte)(unsafe.Pointer(&k.control)), unsafe.Sizeof(k.control))
	n, size, _, from, err := k.conn.ReadMsgUDPAddrPort(b, control)
	a := arrival{from: from.Addr().Unmap(), port: from.Port()}
	for rest := control[:max(size, 0)]; len(rest) >= syscall.SizeofCmsghdr; {
		h := (*syscall.Cmsghdr)(unsafe.Pointer(&rest[0]))
		switch length := int(h.Len); {
		case length < syscall.SizeofCmsghdr || length > len(rest):
			return n, a, err
		case h.Level == syscall.IPPROTO_IP && h.Type == syscall.IP_PKTINFO && length >= syscall.CmsgLen(syscall.SizeofInet4Pktinfo):
			info := (*syscall.Inet4Pktinfo)(unsafe.Pointer(&rest[syscall.CmsgLen(0)]))
			a.local = local{netip.AddrFrom4(info.Addr), uint32(info.Ifindex)}
		case h.Level == syscall.IPPROTO_IPV6 && h.Type == syscall.IPV6_PKTINFO && length >= syscall.CmsgLen(syscall.SizeofInet6Pktinfo):
			info := (*syscall.Inet6Pktinfo)(unsafe.Pointer(&rest[syscall.CmsgLen(0)]))
			a.local = local{netip.AddrFrom16(info.Addr).Unmap(), info.Ifindex}
		}
		rest = rest[min(len(rest), syscall.CmsgSpace(int(h.Len)-syscall.CmsgLen(0))):]
	}
	return n, a, err
}

func (k *kernelSocket) isFromInside(a arrival) bool { return k.paths == nil || k.paths.leadsBack(a) }

// isInside reports whether a datagram to an address would leave through the VPN.
func (k *kernelSocket) isInside(to, from netip.Addr) bool {
	if k.paths == nil {
		return true
	}
	way, err := k.paths.route(to, from)
	return err == nil && k.paths.isInside(way, from)
}

// close comes once the reader has ended.
func (k *kernelSocket) close() {
	if k.paths != nil {
		k.paths.close()
	}
}
