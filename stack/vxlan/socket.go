package vxlan

import (
	"fmt"
	"net"
	"net/netip"
)

// addrPortConn is the methods of a [net.UDPConn] that allocate nothing.
type addrPortConn interface {
	ReadFromUDPAddrPort([]byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort([]byte, netip.AddrPort) (int, error)
}

// socket is the user's PacketConn, used in the cheapest way that it offers.
type socket struct {
	conn net.PacketConn
	fast addrPortConn // nil if conn has no such methods
	port uint16       // every node listens on it
}

func newSocket(conn net.PacketConn) (socket, error) {
	s := socket{conn: conn, port: addrPortOf(conn.LocalAddr()).Port()}
	if s.port == 0 {
		return s, fmt.Errorf("the connection must listen on a UDP port, but its address is %v", conn.LocalAddr())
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

// writerTo returns a function that sends a datagram to a node.
func (s *socket) writerTo(node netip.Addr) func([]byte) (int, error) {
	to := netip.AddrPortFrom(node, s.port)
	if s.fast != nil {
		return func(b []byte) (int, error) { return s.fast.WriteToUDPAddrPort(b, to) }
	}
	udp := net.UDPAddrFromAddrPort(to)
	return func(b []byte) (int, error) { return s.conn.WriteTo(b, udp) }
}

// isNode reports whether a can be one node's address.
func isNode(a netip.Addr) bool {
	return a.IsGlobalUnicast() || a.IsLoopback() || a.IsLinkLocalUnicast()
}
