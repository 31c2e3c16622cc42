package mldproto

import (
	"net"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Conn is an IPv6 UDP socket with source filters. Of multicast it receives only
// what its own filters admit: other datagrams take no room in its queue. A
// unicast datagram goes to just one of the sockets on its port.
//
// It implements [net.PacketConn] and [net.Conn], and has the UDP methods of
// [net.UDPConn]. As in package net, a port in use, a missing route and a datagram
// too long are the errors of package syscall.
type Conn struct {
	socket
	reader
	writer
	udp *udpSocket
}

var (
	_ net.PacketConn = (*Conn)(nil)
	_ net.Conn       = (*Conn)(nil)
)

// UDPOptions sets up a [Conn]. The zero value is a free port on every address.
type UDPOptions struct {
	// Local is the port, or zero for a free one, and what to receive on it: one of
	// the stack's addresses, one group, or with no address, everything. A group must
	// still be joined. A zone, which is a NIC's name or number, ties the socket to
	// that NIC.
	Local netip.AddrPort

	// Remote is where [Conn.Write] sends. Unless it is a group, the socket receives
	// from nobody else.
	Remote netip.AddrPort

	// Exclusive keeps the port for this socket. Without it, the port is shared with
	// other Conns, and with netstack sockets that set ReuseAddress or ReusePort.
	Exclusive bool
}

// ListenUDP opens a socket on port, or on a free one if port is zero. It shares
// the port with other Conns, and with netstack sockets that set ReuseAddress or
// ReusePort.
func ListenUDP(s *stack.Stack, port uint16) (*Conn, error) {
	return OpenUDP(s, UDPOptions{Local: netip.AddrPortFrom(netip.IPv6Unspecified(), port)})
}

// OpenUDP is [ListenUDP] with options. It works with netstack's UDP and with
// [NewUDPProtocol], which makes receiving much cheaper. Under someone else's
// wrapper of either, the socket's datagrams do not pass that wrapper's Read.
func OpenUDP(s *stack.Stack, options UDPOptions) (*Conn, error) {
	u, err := openUDPSocket(s, options)
	if err != nil {
		return nil, err
	}
	return &Conn{socket{u.filters}, reader{udp: u}, writer{udp: u}, u}, nil
}

// Close leaves all groups, ends any reads and writes with [ErrClosed], and waits
// for the leaves to be sent.
func (c *Conn) Close() error {
	flush, err := c.udp.shut()
	if err == nil {
		flush()
	}
	return c.udp.opError("close", nil, err)
}

// LocalAddr returns the socket's address and port, as a *[net.UDPAddr].
func (c *Conn) LocalAddr() net.Addr { return netAddr(c.udp.local) }

// RemoteAddr returns [UDPOptions.Remote] as a *[net.UDPAddr], or nil.
func (c *Conn) RemoteAddr() net.Addr { return netAddr(c.udp.remote) }

// SetDeadline sets both deadlines. They are in real time, not the stack's.
func (c *Conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}
