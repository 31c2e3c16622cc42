package mldproto

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/udp"
)

// udpSocket is the netstack endpoint under a [Conn], from opening to closing.
type udpSocket struct {
	protocol *netstack.Protocol
	endpoint tcpip.Endpoint
	filters  *netstack.Socket
	inbox    *udp.Inbox

	local, remote netip.AddrPort

	queue         waiter.Queue
	read, written direction
	closed        atomic.Bool

	// A reader always gives up its turn at the deadline, so the others can wait on a
	// lock. A writer may be stuck in the link, so the others must be free to leave.
	readTurn  sync.Mutex
	writeTurn chan struct{} // holds a value during a write
}

func openUDPSocket(s *stack.Stack, options UDPOptions) (*udpSocket, error) {
	p, err := netstack.ProtocolOf(s)
	if err != nil {
		return nil, err
	}
	u := &udpSocket{protocol: p, remote: options.Remote, writeTurn: make(chan struct{}, 1)}
	u.read.init(&u.queue, waiter.EventErr)
	u.written.init(&u.queue, waiter.WritableEvents)
	u.written.wakeNext = make(chan struct{}, 1)
	plain, stackErr := s.NewEndpoint(header.UDPProtocolNumber, header.IPv6ProtocolNumber, &u.queue)
	if stackErr != nil {
		return nil, fmt.Errorf("listen on UDP: %v; is mldproto.NewUDPProtocol or udp.NewProtocol in the stack's TransportProtocols?", stackErr)
	}
	var ours *udp.Endpoint
	if u.endpoint, ours, stackErr = udp.Adopt(p, plain); stackErr != nil {
		err = bindError(stackErr)
	} else {
		u.filters, u.inbox = ours.Socket, ours.OpenInbox(u.read.wake, func() { _, _ = u.shut() })
		u.filters.SetAdmitsAll(false)
		err = u.bind(options)
	}
	if err != nil {
		u.endpoint.Close()
		return nil, fmt.Errorf("listen on UDP port %d: %w", options.Local.Port(), err)
	}
	return u, nil
}

func (u *udpSocket) bind(options UDPOptions) error {
	address := cmp.Or(options.Local.Addr(), netip.IPv6Unspecified())
	local, err := u.fullAddress(netip.AddrPortFrom(address, options.Local.Port()))
	if err != nil {
		return err
	}
	if local.Addr.Unspecified() {
		local.Addr = tcpip.Address{}
	}
	var stackErr tcpip.Error
	if local.Port == 0 {
		local.Port, stackErr = udp.FreePort(u.protocol)
	}
	o := u.endpoint.SocketOptions()
	o.SetV6Only(true)
	o.SetReuseAddress(!options.Exclusive)
	o.SetReusePort(!options.Exclusive)
	if stackErr = cmp.Or(stackErr, o.SetBindToDevice(int32(local.NIC))); stackErr != nil {
		return goError(stackErr)
	}
	u.local = netip.AddrPortFrom(address, local.Port)
	if stackErr = u.endpoint.Bind(local); stackErr != nil || u.remote == (netip.AddrPort{}) {
		return bindError(stackErr)
	}
	return u.connect()
}

func (u *udpSocket) connect() error {
	remote, err := u.fullAddress(u.remote)
	if err != nil || !u.isConnected() {
		return err
	}
	if err := u.endpoint.Connect(remote); err != nil {
		return fmt.Errorf("connect to %v: %w", u.remote, bindError(err))
	}
	if chosen, err := u.endpoint.GetLocalAddress(); err == nil && u.local.Addr().IsUnspecified() {
		u.local = netip.AddrPortFrom(netip.AddrFrom16(chosen.Addr.As16()), chosen.Port)
	}
	return nil
}

// isConnected is false for a socket whose remote address is a group. Netstack
// would tie that to one NIC for good, and let it receive nothing.
func (u *udpSocket) isConnected() bool { return u.remote.IsValid() && !u.remote.Addr().IsMulticast() }

// shut returns a function that waits for the leaves.
func (u *udpSocket) shut() (flush func(), err error) {
	if u.closed.Swap(true) {
		return nil, ErrClosed
	}
	flush, err = u.filters.Close()
	u.endpoint.Close()
	u.inbox.Clear()
	u.read.setDeadline(noDeadline)
	u.written.setDeadline(noDeadline)
	return flush, err
}

// fullAddress turns a zone into its NIC.
func (u *udpSocket) fullAddress(a netip.AddrPort) (full tcpip.FullAddress, err error) {
	if !isIPv6(a.Addr()) {
		return full, fmt.Errorf("%w: not an IPv6 UDP address", ErrBadAddress)
	}
	full = tcpip.FullAddress{Addr: tcpip.AddrFrom16(a.Addr().As16()), Port: a.Port()}
	if zone := a.Addr().Zone(); zone != "" {
		full.NIC, err = u.protocol.Zone(zone)
	}
	return full, err
}

// interruption returns why nobody may wait on d any longer, or nil.
func (u *udpSocket) interruption(d *direction) error {
	switch {
	case u.closed.Load():
		return ErrClosed
	case d.expired.Load():
		return os.ErrDeadlineExceeded
	}
	return nil
}

// await repeats try until it would not block, the deadline passes or u is closed.
// Its caller must have the turn.
func (u *udpSocket) await(d *direction, try func() (done bool, err tcpip.Error)) error {
	for {
		if err := u.interruption(d); err != nil {
			return err
		}
		if done, err := try(); !done {
			<-d.wake
		} else if err == nil || !u.closed.Load() {
			return goError(err)
		}
	}
}

// awaitWrite is await for a writer, which waits for its turn first.
func (u *udpSocket) awaitWrite(try func() (done bool, err tcpip.Error)) error {
	if err := u.takeWriteTurn(); err != nil {
		return err
	}
	defer func() { <-u.writeTurn }()
	return u.await(&u.written, try)
}

func (u *udpSocket) takeWriteTurn() error {
	for {
		if err := u.interruption(&u.written); err != nil {
			poke(u.written.wakeNext) // Each writer that leaves wakes another.
			return err
		}
		select {
		case u.writeTurn <- struct{}{}:
			return nil
		case <-u.written.wakeNext:
		}
	}
}

// set runs f, which sets an option, unless u is closed.
func (u *udpSocket) set(f func() error) error {
	if u.closed.Load() {
		return u.opError("set", nil, ErrClosed)
	}
	return u.opError("set", nil, f())
}

func (u *udpSocket) setDeadline(d *direction, t time.Time) error {
	return u.set(func() error {
		d.setDeadline(t)
		return nil
	})
}

// setBuffer checks a size, and gives it to one of netstack's two setters.
func (u *udpSocket) setBuffer(kind string, bytes int, set func(*tcpip.SocketOptions, int64, bool)) error {
	return u.set(func() error {
		if bytes <= 0 {
			return fmt.Errorf("a %s buffer of %d bytes holds nothing", kind, bytes)
		}
		set(u.endpoint.SocketOptions(), int64(bytes), true)
		return nil
	})
}

// opError wraps err as package net would.
func (u *udpSocket) opError(op string, remote net.Addr, err error) error {
	if err == nil {
		return nil
	}
	return &net.OpError{Op: op, Net: "udp6", Source: netAddr(u.local), Addr: remote, Err: err}
}

// netAddr returns nil for the zero AddrPort.
func netAddr(a netip.AddrPort) net.Addr {
	if !a.IsValid() {
		return nil
	}
	return net.UDPAddrFromAddrPort(a)
}
