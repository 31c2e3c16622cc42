package netstack

import (
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/ports"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// place is an entry of netstack's demultiplexer.
type place struct {
	id     stack.TransportEndpointID
	flags  ports.Flags
	device tcpip.NICID // zero for any
}

// matches reports whether the demultiplexer gives the place a datagram to its port.
func (p *place) matches(h *Heading) bool {
	id := &p.id
	return (id.LocalAddress.Len() == 0 || id.LocalAddress == tcpip.AddrFrom16(h.Destination)) &&
		(id.RemoteAddress.Len() == 0 && id.RemotePort == 0 || id.RemoteAddress == tcpip.AddrFrom16(h.Source) && id.RemotePort == h.SourcePort) &&
		(p.device == 0 || p.device == h.NIC)
}

// portIndex knows, for each UDP port, the gates that multicast can reach. The
// zero value is empty.
type portIndex struct {
	// complete is set as the stack is made, if its UDP is ours.
	complete bool

	// hasStrangers is set once a handler has taken multicast, as that of a
	// udp.Forwarder does. It may have made an endpoint for that one flow.
	hasStrangers atomic.Bool

	mu    sync.RWMutex
	gates map[uint16][]*gate // a list is replaced, never changed
}

func (x *portIndex) add(g *gate) {
	if local := g.id.LocalAddress; local.Len() != 0 && !header.IsV6MulticastAddress(local) {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.gates == nil {
		x.gates = map[uint16][]*gate{}
	}
	x.gates[g.id.LocalPort] = append(slices.Clip(x.gates[g.id.LocalPort]), g)
}

func (x *portIndex) remove(g *gate) {
	x.mu.Lock()
	defer x.mu.Unlock()
	port := g.id.LocalPort
	switch i := slices.Index(x.gates[port], g); {
	case i < 0:
	case len(x.gates[port]) == 1:
		delete(x.gates, port)
	default:
		x.gates[port] = slices.Concat(x.gates[port][:i], x.gates[port][i+1:])
	}
}

func (x *portIndex) get(port uint16) []*gate {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.gates[port]
}

// inboxesFor appends the inboxes whose sockets take a datagram. It gives none if
// any other endpoint might, or if only netstack can tell.
func (x *portIndex) inboxesFor(nic *NIC, h *Heading, port uint16, inboxes []*Inbox) []*Inbox {
	if !x.complete || x.hasStrangers.Load() && !closestIsGate(nic.protocol.stack, h, port) {
		return nil
	}
	gates := x.get(port)
	for _, g := range gates {
		switch {
		case g.device != 0 && len(gates) > 1: // It may hide others from its NIC.
			return nil
		case !g.matches(h) || !g.owner.Socket.admits(nic, h.Destination, h.Source):
		case g.owner.inbox == nil:
			return nil
		default:
			inboxes = append(inboxes, g.owner.inbox)
		}
	}
	return inboxes
}

// hasPlaceFor reports whether the demultiplexer has a gate for a datagram.
func (x *portIndex) hasPlaceFor(h *Heading, port uint16) bool {
	return slices.ContainsFunc(x.get(port), func(g *gate) bool { return g.matches(h) })
}

// closestIsGate asks the demultiplexer for its best match, which an endpoint for
// this one flow would be.
func closestIsGate(s *stack.Stack, h *Heading, port uint16) bool {
	id := stack.TransportEndpointID{
		LocalAddress: tcpip.AddrFrom16(h.Destination), LocalPort: port,
		RemoteAddress: tcpip.AddrFrom16(h.Source), RemotePort: h.SourcePort,
	}
	_, isGate := s.FindTransportEndpoint(header.IPv6ProtocolNumber, header.UDPProtocolNumber, id, h.NIC).(*gate)
	return isGate
}
