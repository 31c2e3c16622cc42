package vxlan

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"
)

// writePatience is how long closing waits for a write that it has not interrupted.
const writePatience = time.Second

// addrPortConn is the methods of a [net.UDPConn] that allocate nothing.
type addrPortConn interface {
	ReadFromUDPAddrPort([]byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort([]byte, netip.AddrPort) (int, error)
}

// socket is the user's PacketConn, used in the cheapest way that it offers.
type socket struct {
	conn  net.PacketConn
	fast  addrPortConn // nil if conn has no such methods
	quick *quickWriter // nil unless conn is an ordinary socket
	port  uint16       // every node listens on it

	open sync.RWMutex // Each write holds it to read, and close takes it for good.
}

func newSocket(conn net.PacketConn) (*socket, error) {
	s := &socket{conn: conn, quick: newQuickWriter(conn), port: addrPortOf(conn.LocalAddr()).Port()}
	if s.port == 0 {
		return nil, fmt.Errorf("the connection must listen on a UDP port, but its address is %v", conn.LocalAddr())
	}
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

// read does not tell the sender's port, which means nothing (RFC 7348 §5).
func (s *socket) read(b []byte) (int, netip.Addr, error) {
	if s.fast != nil {
		n, from, err := s.fast.ReadFromUDPAddrPort(b)
		return n, from.Addr().Unmap(), err
	}
	n, from, err := s.conn.ReadFrom(b)
	return n, addrPortOf(from).Addr().Unmap(), err
}

// destination is a node's address, in the forms that the two kinds of write take.
type destination struct {
	addrPort netip.AddrPort
	udp      *net.UDPAddr
}

func (s *socket) destinationOf(node netip.Addr) destination {
	to := netip.AddrPortFrom(node, s.port)
	return destination{to, net.UDPAddrFromAddrPort(to)}
}

func (s *socket) write(b []byte, to destination) (err error) {
	if !s.open.TryRLock() {
		return net.ErrClosed
	}
	defer s.open.RUnlock()
	switch {
	case s.quick.try(b, to.addrPort):
	case s.fast != nil:
		_, err = s.fast.WriteToUDPAddrPort(b, to.addrPort)
	default:
		_, err = s.conn.WriteTo(b, to.udp)
	}
	return err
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
