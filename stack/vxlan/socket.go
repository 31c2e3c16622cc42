package vxlan

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// writePatience is how long a write waits for room, and closing waits for a write that
// it has not interrupted.
const writePatience = time.Second

// addrPortConn is the methods of a [net.UDPConn] that allocate nothing.
type addrPortConn interface {
	ReadFromUDPAddrPort([]byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort([]byte, netip.AddrPort) (int, error)
}

// socket is the user's PacketConn, used in the cheapest way that it offers.
type socket struct {
	conn   net.PacketConn
	fast   addrPortConn   // nil if conn has no such methods
	kernel *kernelSocket  // nil unless conn is an ordinary socket of Linux
	local  netip.AddrPort // Every node listens on its port.

	open sync.RWMutex // Each write holds it to read, and close takes it for good.
}

func newSocket(conn net.PacketConn) (*socket, error) {
	local := addrPortOf(conn.LocalAddr())
	if local.Port() == 0 {
		return nil, fmt.Errorf("the connection must listen on a UDP port, but its address is %v", conn.LocalAddr())
	}
	s := &socket{conn: conn, kernel: newKernelSocket(conn), local: netip.AddrPortFrom(local.Addr().Unmap(), local.Port())}
	s.fast, _ = conn.(addrPortConn)
	return s, nil
}

// addrPortOf returns the zero value for what is no IP address and port.
func addrPortOf(a net.Addr) (parsed netip.AddrPort) {
	if udp, ok := a.(*net.UDPAddr); ok {
		return udp.AddrPort()
	} else if a != nil {
		parsed, _ = netip.ParseAddrPort(a.String())
	}
	return parsed
}

// arrival is how a datagram came. The sender's port means nothing (RFC 7348 §5).
type arrival struct {
	from  netip.Addr
	port  uint16 // that it came from
	local        // zero unless the socket is the kernel's
}

// local is the address that a datagram came to, and the interface that it came by.
type local struct {
	address netip.Addr
	device  uint32
}

func (s *socket) read(b []byte) (int, arrival, error) {
	switch {
	case s.kernel != nil:
		return s.kernel.read(b)
	case s.fast != nil:
		n, from, err := s.fast.ReadFromUDPAddrPort(b)
		return n, arrival{from: from.Addr().Unmap(), port: from.Port()}, err
	default:
		n, address, err := s.conn.ReadFrom(b)
		from := addrPortOf(address)
		return n, arrival{from: from.Addr().Unmap(), port: from.Port()}, err
	}
}

// destination is a node's address, in the forms that the kinds of write take, and the way
// to it.
type destination struct {
	addrPort netip.AddrPort
	udp      *net.UDPAddr
	from     atomic.Pointer[local] // nil for the system's choice

	sibling    *sibling // nil to use the socket itself
	neverWaits bool
	refused    atomic.Pointer[refusal] // nil if the way has never refused to cut a message up
}

// refusal tells that datagrams of some size, and all larger ones, must be sent singly.
type refusal struct {
	size  int
	until time.Time
}

func (s *socket) destinationOf(node netip.Addr) *destination {
	to := netip.AddrPortFrom(node, s.local.Port())
	return &destination{addrPort: to, udp: net.UDPAddrFromAddrPort(to)}
}

// isolate comes before the first write to a destination, and keeps what waits for it from
// holding up any other, where the system allows that.
func (s *socket) isolate(to *destination, neverWaits bool) {
	if to.neverWaits = neverWaits; s.kernel != nil {
		to.sibling = s.kernel.newSibling()
	}
}

// answerFrom has a socket that is bound to every address use the one that the node sent
// to, as the node hears no other.
func (s *socket) answerFrom(at local, to *destination) {
	if known := to.from.Load(); s.local.Addr().IsUnspecified() && isNode(at.address) && (known == nil || *known != at) {
		to.from.Store(&local{at.address, at.device})
	}
}

func (d *destination) close() {
	if d.sibling != nil {
		d.sibling.close()
	}
}

// write stops at the first datagram that fails, and returns how many went before it.
func (s *socket) write(b *batch, to *destination) (sent int, err error) {
	if !s.open.TryRLock() {
		return 0, net.ErrClosed
	}
	defer s.open.RUnlock()
	if s.kernel != nil && s.kernel.reaches(to) {
		return s.kernel.write(b, to)
	}
	for i := range b.ends {
		if s.fast != nil {
			_, err = s.fast.WriteToUDPAddrPort(b.span(i, 1), to.addrPort)
		} else {
			_, err = s.conn.WriteTo(b.span(i, 1), to.udp)
		}
		if err != nil {
			return i, err
		}
	}
	return len(b.ends), nil
}

// close waits for the writes that are under way, since wireguard-go panics if its device
// is closed during one. It must be called only once.
func (s *socket) close() {
	_ = s.conn.Close() // There is nobody to tell.
	idle := make(chan struct{})
	go func() {
		s.open.Lock()
		close(idle)
	}()
	select {
	case <-idle:
	case <-time.After(writePatience):
	}
}

// isNode reports whether a can be one node's address.
func isNode(a netip.Addr) bool {
	return a.IsGlobalUnicast() || a.IsLoopback() || a.IsLinkLocalUnicast()
}
