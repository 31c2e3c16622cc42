// Package udp wraps netstack's UDP, to give each IPv6 endpoint source filters, and to
// deliver multicast cheaply. It knows nothing of MLD, or of proxies.
package udp

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/ports"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// Protocol is UDP for one stack.
//
// It does not use the demultiplexer's QueuePacket hook. With that, netstack holds
// a lock while it delivers unicast and IPv4 too, and a waiter's callback that
// connects or closes its endpoint would deadlock.
type Protocol struct {
	stack.TransportProtocol
	ipv6 *netstack.Protocol // nil if the stack's IPv6 is not ours
}

// NewProtocol returns UDP for s. Without our IPv6 it is netstack's own.
func NewProtocol(s *stack.Stack) *Protocol {
	u := &Protocol{TransportProtocol: udp.NewProtocol(s)}
	if u.ipv6, _ = netstack.ProtocolOf(s); u.ipv6 != nil {
		u.ipv6.Sockets = new(portIndex)
	}
	return u
}

// NewEndpoint implements stack.TransportProtocol.
func (u *Protocol) NewEndpoint(network tcpip.NetworkProtocolNumber, queue *waiter.Queue) (tcpip.Endpoint, tcpip.Error) {
	ep, err := u.TransportProtocol.NewEndpoint(network, queue)
	if err != nil || network != header.IPv6ProtocolNumber || u.ipv6 == nil {
		return ep, err
	}
	return newEndpoint(u.ipv6, ep), nil
}

// identify is an option that finds a Endpoint under other people's wrappers.
type identify struct {
	tcpip.GettableSocketOption
	found *Endpoint
}

// EndpointOf returns the Endpoint that ep is or wraps, or nil.
func EndpointOf(ep tcpip.Endpoint) *Endpoint {
	var option identify
	_ = ep.GetSockOpt(&option) // Any other endpoint refuses it, or ignores it.
	return option.found
}

// Adopt gives filters to an IPv6 UDP endpoint that may have none. It returns
// the endpoint to use from now on, and the part of it that holds the filters.
func Adopt(p *netstack.Protocol, ep tcpip.Endpoint) (tcpip.Endpoint, *Endpoint, tcpip.Error) {
	if ours := EndpointOf(ep); ours != nil {
		return ep, ours, nil
	}
	e := newEndpoint(p, ep)
	return e, e, e.binding.catchUp()
}

// EndpointsAt returns the endpoints with no Inbox that have a local port, and the
// local address too if one is given.
func EndpointsAt(p *netstack.Protocol, local tcpip.FullAddress) (found []*Endpoint) {
	for _, registered := range p.Stack.RegisteredEndpoints() {
		if g, ok := registered.(*gate); ok && g.owner.inbox == nil {
			if at, _ := g.owner.GetLocalAddress(); at.Port == local.Port && (local.Addr.Unspecified() || at.Addr == local.Addr) {
				found = append(found, g.owner)
			}
		}
	}
	return found
}

// FreePort returns a port that no socket has. Given port zero, netstack would
// count one as free that sockets share.
func FreePort(p *netstack.Protocol) (uint16, tcpip.Error) {
	reservation := ports.Reservation{Networks: ipv6Only, Transport: header.UDPProtocolNumber}
	port, err := p.Stack.ReservePort(p.Stack.SecureRNG(), reservation, nil)
	if reservation.Port = port; err == nil {
		p.Stack.ReleasePort(reservation)
	}
	return port, err
}
