package udp

import (
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// portIndex knows, for each UDP port, the gates that multicast can reach. A nil
// index, as a stack with netstack's own UDP has, keeps nothing.
type portIndex struct {
	// hasStrangers is set once a handler has taken multicast, as that of a
	// udp.Forwarder does. It may have made an endpoint for that one flow.
	hasStrangers atomic.Bool

	mu    sync.RWMutex
	gates map[uint16]portGates
	conns map[filter.SocketID]*gate // the plain ones
}

// portGates is the gates on one port. A list is replaced, never changed.
type portGates struct {
	all []*gate
	odd []*gate // those that are not plain
}

func (x *portIndex) add(g *gate) {
	if local := g.id.LocalAddress; x == nil || local.Len() != 0 && !header.IsV6MulticastAddress(local) {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.gates == nil {
		x.gates, x.conns = map[uint16]portGates{}, map[filter.SocketID]*gate{}
	}
	on := x.gates[g.id.LocalPort]
	if on.all = append(slices.Clip(on.all), g); g.isPlain() {
		x.conns[g.owner.Socket.ID] = g
	} else {
		on.odd = append(slices.Clip(on.odd), g)
	}
	x.gates[g.id.LocalPort] = on
}

func (x *portIndex) remove(g *gate) {
	if x == nil {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	without := func(gates []*gate) []*gate {
		return slices.DeleteFunc(slices.Clone(gates), func(other *gate) bool { return other == g })
	}
	delete(x.conns, g.owner.Socket.ID)
	port := g.id.LocalPort
	if on := (portGates{without(x.gates[port].all), without(x.gates[port].odd)}); len(on.all) > 0 {
		x.gates[port] = on
	} else {
		delete(x.gates, port)
	}
}

func (x *portIndex) get(port uint16) portGates {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.gates[port]
}

// fewGates is how many are asked one by one, without a look at the NIC's index.
const fewGates = 4

// inboxesFor appends the inboxes whose sockets take a datagram. It returns false if any
// other endpoint might, or if only netstack can tell what becomes of the datagram.
func (x *portIndex) inboxesFor(nic *netstack.NIC, h *Headers, port uint16, inboxes []*Inbox) (_ []*Inbox, ok bool) {
	if x.hasStrangers.Load() && !closestIsGate(nic.Protocol.Stack, h, port) {
		return nil, false
	}
	on := x.get(port)
	toAsk := on.all
	if len(on.all) > fewGates {
		var room [16]filter.SocketID
		if ids, ok := nic.Table.Admitting(h.Destination, h.Source, len(on.all), room[:0]); ok {
			toAsk, inboxes = on.odd, x.appendPlain(inboxes, ids, h, port)
		}
	}
	for _, g := range toAsk {
		switch {
		case g.device != 0 && len(on.all) > 1: // It may hide others from its NIC.
			return nil, false
		case !g.matches(h) || !g.owner.Socket.Admits(nic, h.Destination, h.Source):
		case g.owner.inbox == nil:
			return nil, false
		default:
			inboxes = append(inboxes, g.owner.inbox)
		}
	}
	// Netstack would show a datagram that nobody takes to every gate on the port.
	return inboxes, len(inboxes) > 0 || nic.Table.Receives(h.Destination) && x.hasPlaceFor(h, port)
}

func (x *portIndex) appendPlain(inboxes []*Inbox, ids []filter.SocketID, h *Headers, port uint16) []*Inbox {
	x.mu.RLock()
	defer x.mu.RUnlock()
	for _, id := range ids {
		if g := x.conns[id]; g != nil && g.id.LocalPort == port && g.matches(h) {
			inboxes = append(inboxes, g.owner.inbox)
		}
	}
	return inboxes
}

// hasPlaceFor reports whether the demultiplexer has a gate for a datagram.
func (x *portIndex) hasPlaceFor(h *Headers, port uint16) bool {
	return slices.ContainsFunc(x.get(port).all, func(g *gate) bool { return g.matches(h) })
}

// closestIsGate asks the demultiplexer for its best match, which an endpoint for
// this one flow would be.
func closestIsGate(s *stack.Stack, h *Headers, port uint16) bool {
	id := stack.TransportEndpointID{
		LocalAddress: tcpip.AddrFrom16(h.Destination), LocalPort: port,
		RemoteAddress: tcpip.AddrFrom16(h.Source), RemotePort: h.SourcePort,
	}
	_, isGate := s.FindTransportEndpoint(header.IPv6ProtocolNumber, header.UDPProtocolNumber, id, h.NIC).(*gate)
	return isGate
}
