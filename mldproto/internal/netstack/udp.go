package netstack

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/ports"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"
)

// UDP wraps netstack's UDP, to give each IPv6 endpoint filters of its own.
//
// It does not use the demultiplexer's QueuePacket hook. With that, netstack holds
// a lock while it delivers unicast and IPv4 too, and a waiter's callback that
// connects or closes its endpoint would deadlock.
type UDP struct {
	stack.TransportProtocol
	ipv6 *Protocol // nil if the stack's IPv6 is not ours
}

// NewUDP returns UDP for s. Without our IPv6 it is netstack's own.
func NewUDP(s *stack.Stack) *UDP {
	u := &UDP{TransportProtocol: udp.NewProtocol(s)}
	if u.ipv6, _ = ProtocolOf(s); u.ipv6 != nil {
		u.ipv6.ports.complete = true
	}
	return u
}

// NewEndpoint implements stack.TransportProtocol.
func (u *UDP) NewEndpoint(network tcpip.NetworkProtocolNumber, queue *waiter.Queue) (tcpip.Endpoint, tcpip.Error) {
	ep, err := u.TransportProtocol.NewEndpoint(network, queue)
	if err != nil || network != header.IPv6ProtocolNumber || u.ipv6 == nil {
		return ep, err
	}
	return u.ipv6.newUDPEndpoint(ep), nil
}

// identify is an option that finds a UDPEndpoint under other people's wrappers.
type identify struct {
	tcpip.GettableSocketOption
	found *UDPEndpoint
}

// UDPEndpointOf returns the UDPEndpoint that ep is or wraps, or nil.
func UDPEndpointOf(ep tcpip.Endpoint) *UDPEndpoint {
	var option identify
	_ = ep.GetSockOpt(&option) // Any other endpoint refuses it, or ignores it.
	return option.found
}

// AdoptUDP gives filters to an IPv6 UDP endpoint that may have none. It returns
// the endpoint to use from now on, and the part of it that holds the filters.
func (p *Protocol) AdoptUDP(ep tcpip.Endpoint) (tcpip.Endpoint, *UDPEndpoint, tcpip.Error) {
	if ours := UDPEndpointOf(ep); ours != nil {
		return ep, ours, nil
	}
	e := p.newUDPEndpoint(ep)
	return e, e, e.binding.catchUp()
}

// UDPEndpointsAt returns the endpoints with no Inbox that have a local port, and the
// local address too if one is given.
func (p *Protocol) UDPEndpointsAt(local tcpip.FullAddress) (found []*UDPEndpoint) {
	for _, registered := range p.stack.RegisteredEndpoints() {
		if g, ok := registered.(*gate); ok && g.owner.inbox == nil {
			if at, _ := g.owner.GetLocalAddress(); at.Port == local.Port && (local.Addr.Unspecified() || at.Addr == local.Addr) {
				found = append(found, g.owner)
			}
		}
	}
	return found
}

// FreeUDPPort returns a port that no socket has. Given port zero, netstack would
// count one as free that sockets share.
func (p *Protocol) FreeUDPPort() (uint16, tcpip.Error) {
	reservation := ports.Reservation{Networks: ipv6Only, Transport: header.UDPProtocolNumber}
	port, err := p.stack.ReservePort(p.stack.SecureRNG(), reservation, nil)
	if reservation.Port = port; err == nil {
		p.stack.ReleasePort(reservation)
	}
	return port, err
}
