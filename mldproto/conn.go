package mldproto

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/ports"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/waiter"
)

// Conn is an IPv6 UDP socket with source filters. Of multicast it receives only
// what its own filters admit: other datagrams take no room in its queue. A
// unicast datagram goes to just one of the sockets on its port.
//
// It implements [net.PacketConn]. As in package net, a port in use, a missing
// route and a datagram too long are the errors of package syscall.
type Conn struct {
	socket
	udp  tcpip.Endpoint
	gate *gate

	// multicastNIC is kept here, as netstack's option for it differs between versions.
	multicastNIC atomic.Int32

	queue         waiter.Queue
	read, written direction
	done          chan struct{} // closed by Close
}

var _ net.PacketConn = (*Conn)(nil)

// sharedPort is the flags of a socket with SO_REUSEADDR and SO_REUSEPORT.
var (
	sharedPort = ports.Flags{MostRecent: true, LoadBalanced: true}
	ipv6Only   = []tcpip.NetworkProtocolNumber{header.IPv6ProtocolNumber}
)

// ListenUDP opens a socket on port, or on a free one if port is zero. It shares
// the port with other Conns, and with netstack sockets that set ReuseAddress or
// ReusePort.
func ListenUDP(s *stack.Stack, port uint16) (*Conn, error) {
	p, err := protocolOf(s)
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket{protocol: p}, done: make(chan struct{})}
	c.read.init(&c.queue, waiter.ReadableEvents)
	c.written.init(&c.queue, waiter.WritableEvents)
	var stackErr tcpip.Error
	if c.udp, stackErr = s.NewEndpoint(header.UDPProtocolNumber, header.IPv6ProtocolNumber, &c.queue); stackErr != nil {
		return nil, fmt.Errorf("listen on UDP: %v; is udp.NewProtocol in the stack's TransportProtocols?", stackErr)
	}
	if stackErr = c.bind(port); stackErr != nil {
		c.udp.Close()
		return nil, fmt.Errorf("listen on UDP port %d: %w", port, goError(stackErr))
	}
	return c, nil
}

// bind binds the UDP endpoint, then puts a gate in its place: netstack would
// hand it every multicast datagram to the port.
func (c *Conn) bind(port uint16) tcpip.Error {
	s, options := c.protocol.stack, c.udp.SocketOptions()
	options.SetV6Only(true)
	options.SetIPv6ReceivePacketInfo(true)
	options.SetReuseAddress(true)
	options.SetReusePort(true)
	if port == 0 {
		// With the flags above, netstack would count a shared port as free.
		reservation := ports.Reservation{Networks: ipv6Only, Transport: header.UDPProtocolNumber}
		free, err := s.ReservePort(s.SecureRNG(), reservation, nil)
		if err != nil {
			return err
		}
		port, reservation.Port = free, free
		s.ReleasePort(reservation)
	}
	if err := c.udp.Bind(tcpip.FullAddress{Port: port}); err != nil {
		return err
	}

	bound, ok := c.udp.(stack.TransportEndpoint)
	if !ok {
		return &tcpip.ErrNotSupported{}
	}
	c.gate = &gate{bound, c, stack.TransportEndpointID{LocalPort: port}}
	s.UnregisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, c.gate.id, bound, sharedPort, 0)
	for { // Drop what came in unfiltered.
		if _, err := c.udp.Read(io.Discard, tcpip.ReadOptions{}); err != nil {
			break
		}
	}
	return s.RegisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, c.gate.id, c.gate, sharedPort, 0)
}

// gate stands between netstack's demultiplexer and a Conn's UDP endpoint.
type gate struct {
	stack.TransportEndpoint
	conn *Conn
	id   stack.TransportEndpointID
}

func (g *gate) HandlePacket(id stack.TransportEndpointID, pkt *stack.PacketBuffer) {
	if header.IsV6MulticastAddress(id.LocalAddress) {
		e := g.conn.protocol.endpoint(pkt.NICID)
		if e == nil || !e.socketAdmits(&g.conn.socket, id.LocalAddress.As16(), id.RemoteAddress.As16()) {
			return
		}
	}
	g.TransportEndpoint.HandlePacket(id, pkt)
}

// Abort comes from closing the stack, which goes on to wait for all leaves.
func (g *gate) Abort() { _, _ = g.conn.shut() }

// Close leaves all groups, ends any reads and writes with [ErrClosed], and waits
// for the leaves to be sent.
func (c *Conn) Close() error {
	left, err := c.shut()
	flushAll(left)
	return c.opError("close", nil, err)
}

func (c *Conn) shut() ([]*endpoint, error) {
	left, err := c.close()
	if err != nil {
		return nil, err
	}
	close(c.done)
	c.protocol.stack.UnregisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, c.gate.id, c.gate, sharedPort, 0)
	c.udp.Close()
	c.read.setDeadline(noDeadline)
	c.written.setDeadline(noDeadline)
	return left, nil
}

// LocalAddr returns the port, as a *[net.UDPAddr].
func (c *Conn) LocalAddr() net.Addr {
	return net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.IPv6Unspecified(), c.gate.id.LocalPort))
}

// SetMulticastInterface sets the NIC that datagrams to a group leave on. With
// zero, the default, the stack's routes decide.
func (c *Conn) SetMulticastInterface(nic tcpip.NICID) error {
	if nic != 0 && c.protocol.endpoint(nic) == nil {
		return c.opError("set", nil, unknownNIC(nic))
	}
	return c.set(func() tcpip.Error {
		c.multicastNIC.Store(int32(nic))
		return nil
	})
}

// SetMulticastHopLimit sets the hop limit of datagrams to a group. The default,
// 1, keeps them on the link.
func (c *Conn) SetMulticastHopLimit(hops int) error {
	if hops < 0 || hops > 255 {
		return c.opError("set", nil, fmt.Errorf("hop limit %d is not between 0 and 255", hops))
	}
	return c.set(func() tcpip.Error { return c.udp.SetSockOptInt(tcpip.MulticastTTLOption, hops) })
}

// SetMulticastLoopback sets whether sockets on this stack get the datagrams
// that c sends to a group. By default they do.
func (c *Conn) SetMulticastLoopback(on bool) error {
	return c.set(func() tcpip.Error {
		c.udp.SocketOptions().SetMulticastLoop(on)
		return nil
	})
}

// SetReadBuffer sets how many bytes may wait to be read before datagrams are
// dropped.
func (c *Conn) SetReadBuffer(bytes int) error {
	if bytes <= 0 {
		return c.opError("set", nil, fmt.Errorf("a read buffer of %d bytes holds nothing", bytes))
	}
	return c.set(func() tcpip.Error {
		c.udp.SocketOptions().SetReceiveBufferSize(int64(bytes), true)
		return nil
	})
}

func (c *Conn) set(f func() tcpip.Error) error {
	if isClosed(c.done) {
		return c.opError("set", nil, ErrClosed)
	}
	return c.opError("set", nil, goError(f()))
}

// opError wraps err as package net would.
func (c *Conn) opError(op string, remote net.Addr, err error) error {
	if err == nil {
		return nil
	}
	return &net.OpError{Op: op, Net: "udp6", Source: c.LocalAddr(), Addr: remote, Err: err}
}

func goError(err tcpip.Error) error {
	switch err.(type) {
	case nil:
		return nil
	case *tcpip.ErrPortInUse:
		return syscall.EADDRINUSE
	case *tcpip.ErrNetworkUnreachable:
		return syscall.ENETUNREACH
	case *tcpip.ErrHostUnreachable:
		return syscall.EHOSTUNREACH
	case *tcpip.ErrMessageTooLong:
		return syscall.EMSGSIZE
	default:
		return errors.New(err.String())
	}
}
