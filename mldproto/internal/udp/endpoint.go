package udp

import (
	"errors"
	"net"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// Endpoint is an IPv6 UDP endpoint with source filters.
type Endpoint struct {
	tcpip.Endpoint
	Socket *netstack.Socket

	binding binding
	inbox   *Inbox // nil if datagrams go to netstack's own queue
	abort   func() // closes the endpoint for its user
}

func newEndpoint(p *netstack.Protocol, inner tcpip.Endpoint) *Endpoint {
	e := &Endpoint{Endpoint: inner, Socket: p.NewSocket()}
	e.Socket.SetAdmitsAll(true)
	e.binding.owner, e.abort = e, e.Close
	return e
}

// OpenInbox makes the datagrams of an unbound endpoint go to an Inbox, and no
// longer to Read. Closing the stack then calls abort in place of Close.
func (e *Endpoint) OpenInbox(wake chan<- struct{}, abort func()) *Inbox {
	e.inbox = &Inbox{options: e.SocketOptions(), stats: e.Socket.Protocol.Stack.Stats().UDP, wake: wake}
	e.abort = abort
	return e.inbox
}

// Bind implements tcpip.Endpoint.
func (e *Endpoint) Bind(local tcpip.FullAddress) tcpip.Error { return e.binding.bind(local) }

// Connect implements tcpip.Endpoint.
func (e *Endpoint) Connect(remote tcpip.FullAddress) tcpip.Error { return e.binding.connect(remote) }

// Disconnect implements tcpip.Endpoint.
func (e *Endpoint) Disconnect() tcpip.Error { return e.binding.disconnect() }

// Write implements tcpip.Endpoint.
func (e *Endpoint) Write(p tcpip.Payloader, options tcpip.WriteOptions) (int64, tcpip.Error) {
	if err := e.binding.autobind(); err != nil {
		return 0, err
	}
	n, err := e.Endpoint.Write(p, options)
	_ = e.binding.catchUp() // After a concurrent Disconnect, netstack binds by itself.
	return n, err
}

// Preflight implements tcpip.EndpointWithPreflight.
func (e *Endpoint) Preflight(options tcpip.WriteOptions) tcpip.Error {
	inner, ok := e.Endpoint.(tcpip.EndpointWithPreflight)
	if !ok {
		return nil
	}
	if err := e.binding.autobind(); err != nil {
		return err
	}
	err := inner.Preflight(options)
	_ = e.binding.catchUp() // As in Write.
	return err
}

// Close implements tcpip.Endpoint. Like netstack's, it does not wait for the link.
func (e *Endpoint) Close() {
	e.binding.close()
	_, _ = e.Socket.Close() // It fails only if it is closed already.
}

// Abort implements tcpip.Endpoint.
func (e *Endpoint) Abort() { e.Close() }

// GetSockOpt implements tcpip.Endpoint.
func (e *Endpoint) GetSockOpt(option tcpip.GettableSocketOption) tcpip.Error {
	if id, ok := option.(*identify); ok {
		id.found = e
		return nil
	}
	return e.Endpoint.GetSockOpt(option)
}

// SetSockOpt implements tcpip.Endpoint. Netstack's two options for IPv6 groups act
// on the endpoint's own filters, and fail with netstack's errors.
func (e *Endpoint) SetSockOpt(option tcpip.SettableSocketOption) tcpip.Error {
	switch o := option.(type) {
	case *tcpip.AddMembershipOption:
		if header.IsV6MulticastAddress(o.MulticastAddr) {
			return e.setMembership(tcpip.MembershipOption(*o), true)
		}
	case *tcpip.RemoveMembershipOption:
		if header.IsV6MulticastAddress(o.MulticastAddr) {
			return e.setMembership(tcpip.MembershipOption(*o), false)
		}
	}
	return e.Endpoint.SetSockOpt(option)
}

func (e *Endpoint) setMembership(m tcpip.MembershipOption, join bool) tcpip.Error {
	p := e.Socket.Protocol
	if !m.InterfaceAddr.Unspecified() {
		if m.NIC = p.Stack.CheckLocalAddress(m.NIC, header.IPv6ProtocolNumber, m.InterfaceAddr); m.NIC == 0 {
			return &tcpip.ErrUnknownDevice{}
		}
	}
	call := (*filter.Socket).Leave
	if join {
		call = (*filter.Socket).Join
	}
	switch err := e.Socket.Edit(m.NIC, m.MulticastAddr.As16(), call); {
	case err == nil:
		return nil
	case errors.Is(err, net.ErrClosed):
		return &tcpip.ErrInvalidEndpointState{}
	case errors.Is(err, netstack.ErrUnknownNIC) && m.NIC == 0:
		return &tcpip.ErrUnknownDevice{}
	case !join:
		return &tcpip.ErrBadLocalAddress{}
	case errors.Is(err, netstack.ErrUnknownNIC):
		return &tcpip.ErrUnknownNICID{}
	case errors.Is(err, filter.ErrAlreadyJoined):
		return &tcpip.ErrPortInUse{}
	default:
		return p.RefuseJoin(m.NIC, m.MulticastAddr.As16(), err)
	}
}
