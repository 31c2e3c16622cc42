package mldproto

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// Conn is an IPv6 UDP socket with source filters. Of multicast it receives only
// what its own filters admit: other datagrams take no room in its queue. A
// unicast datagram goes to just one of the sockets on its port.
//
// It implements [net.PacketConn]. As in package net, a port in use, a missing
// route and a datagram too long are the errors of package syscall.
type Conn struct {
	socket
	protocol *netstack.Protocol
	udp      tcpip.Endpoint
	port     uint16
	unbind   func()

	// multicastNIC is kept here, as netstack's option for it differs between versions.
	multicastNIC atomic.Int32

	queue         waiter.Queue
	read, written direction
	done          chan struct{} // closed by Close
}

var _ net.PacketConn = (*Conn)(nil)

// ListenUDP opens a socket on port, or on a free one if port is zero. It shares
// the port with other Conns, and with netstack sockets that set ReuseAddress or
// ReusePort.
func ListenUDP(s *stack.Stack, port uint16) (*Conn, error) {
	p, err := netstack.ProtocolOf(s)
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket{p.NewSocket()}, protocol: p, done: make(chan struct{})}
	c.read.init(&c.queue, waiter.ReadableEvents)
	c.written.init(&c.queue, waiter.WritableEvents)
	var stackErr tcpip.Error
	if c.udp, stackErr = s.NewEndpoint(header.UDPProtocolNumber, header.IPv6ProtocolNumber, &c.queue); stackErr != nil {
		return nil, fmt.Errorf("listen on UDP: %v; is udp.NewProtocol in the stack's TransportProtocols?", stackErr)
	}
	if c.port, c.unbind, stackErr = netstack.BindUDP(c.udp, port, c.filters, func() { _, _ = c.shut() }); stackErr != nil {
		c.udp.Close()
		return nil, fmt.Errorf("listen on UDP port %d: %w", port, goError(stackErr))
	}
	return c, nil
}

// Close leaves all groups, ends any reads and writes with [ErrClosed], and waits
// for the leaves to be sent.
func (c *Conn) Close() error {
	flush, err := c.shut()
	if err == nil {
		flush()
	}
	return c.opError("close", nil, err)
}

func (c *Conn) shut() (flush func(), err error) {
	flush, err = c.filters.Close()
	if err != nil {
		return nil, err
	}
	close(c.done)
	c.unbind()
	c.udp.Close()
	c.read.setDeadline(noDeadline)
	c.written.setDeadline(noDeadline)
	return flush, nil
}

// LocalAddr returns the port, as a *[net.UDPAddr].
func (c *Conn) LocalAddr() net.Addr {
	return net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.IPv6Unspecified(), c.port))
}

// SetMulticastInterface sets the NIC that datagrams to a group leave on. With
// zero, the default, the stack's routes decide.
func (c *Conn) SetMulticastInterface(nic tcpip.NICID) error {
	if _, err := c.protocol.NIC(nic); nic != 0 && err != nil {
		return c.opError("set", nil, err)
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
