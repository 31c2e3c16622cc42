package netstack

import (
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// This file is the way of a packet, from top to bottom:
//
//	link → arrivals → netstack's IPv6 → deliveries → netstack's demultiplexer → gate → socket
//
// Where nobody could tell, arrivals gives a datagram straight to the socket.

// DatagramCounters counts the packets that go no further on that way.
type DatagramCounters struct{ Filtered, OutOfScope atomic.Uint64 }

// arrivals stands between the link and netstack's IPv6.
type arrivals struct {
	innerEndpoint
	nic       *NIC
	transport stack.TransportDispatcher
	nftables  nftablesUser // nil with a netstack that has none
}

type nftablesUser interface{ IsNFTablesConfigured() bool }

func newArrivals(inner innerEndpoint, nic *NIC, transport stack.TransportDispatcher) arrivals {
	nftables, _ := any(nic.protocol.stack).(nftablesUser)
	return arrivals{inner, nic, transport, nftables}
}

// HandlePacket implements stack.NetworkEndpoint.
func (a *arrivals) HandlePacket(pkt *stack.PacketBuffer) {
	switch ip := peek(pkt); {
	case ip == nil:
		a.innerEndpoint.HandlePacket(pkt)
	case ip.isMulticast() && a.nic.link.bars(ip.destination()):
		a.nic.Datagrams.OutOfScope.Add(1)
	case ip.isMulticast() && a.nic.offerToProxy(ip, pkt):
		// The packet was for other links alone.
	case wire.MayBeMLD(ip.next()):
		a.handleControl(pkt, ip.isMulticast() && a.refuses(ip), a.nic.messageDetour())
	case ip.isMulticast() && a.refuses(ip):
		a.nic.Datagrams.Filtered.Add(1)
	case ip.isMulticast() && a.deliverDirectly(ip, pkt):
	default:
		a.innerEndpoint.HandlePacket(pkt)
	}
}

// deliverDirectly does all that netstack would with a sound multicast datagram for
// sockets that have an Inbox, in a fraction of the time. Given anything else it
// does nothing, and returns false.
func (a *arrivals) deliverDirectly(ip ipHeader, pkt *stack.PacketBuffer) bool {
	ip, u := plainDatagram(ip, pkt)
	if u == nil {
		return false
	}
	h := ip.heading(u, a.nic.id, len(u.Payload()))
	var room [4]*Inbox
	inboxes, ok := a.nic.protocol.ports.inboxesFor(a.nic, &h, u.DestinationPort(), room[:0])
	if !ok || !a.nothingIntervenes(h.Source) || !pkt.RXChecksumValidated && !ip.hasValidChecksum(u) {
		return false
	}

	a.nic.link.stats.countDelivered()
	for _, inbox := range inboxes {
		inbox.put(&h, u.Payload())
	}
	// This comes last, as parsing may move the packet's bytes.
	a.showRawSockets(pkt, header.UDPProtocolNumber, header.IPv6MinimumSize, header.UDPMinimumSize, len(u))
	return true
}

// nothingIntervenes reports whether netstack's IPv6 would pass a multicast packet
// from source on to its transport layer, and do nothing else with it.
func (a *arrivals) nothingIntervenes(source addr.Addr) bool {
	s := a.nic.protocol.stack
	switch {
	case !source.IsSource() || source == addr.Loopback || !a.Enabled() || a.MulticastForwarding():
		return false
	case s.IPTables().Modified() || a.nftables != nil && a.nftables.IsNFTablesConfigured():
		return false
	}
	return !s.HandleLocal() || a.AcquireAssignedAddress(tcpip.AddrFrom16(source), a.nic.link.Promiscuous(), stack.CanBePrimaryEndpoint, true) == nil
}

// refuses reports whether a packet can be dropped for its source. The filter
// speaks for this node alone, not for the links that it forwards to. Netstack
// itself drops the groups that are not joined.
func (a *arrivals) refuses(ip ipHeader) bool {
	return a.nic.node.Table.Refuses(ip.destination(), ip.source()) && !a.MulticastForwarding()
}

var messagePool = sync.Pool{New: func() any { return new(wire.Message) }}

// handleControl takes a packet that may be an MLD message. The node gets those
// whatever the filter says, and ahead of netstack, which would drop the ones
// sent to groups that we have not joined. Given a detour, it does not wait for the node.
func (a *arrivals) handleControl(pkt *stack.PacketBuffer, refused bool, d *detour) {
	packet, _ := pkt.Data().PullUp(pkt.Data().Size())
	m, _ := messagePool.Get().(*wire.Message)
	defer messagePool.Put(m)
	verdict, ours := m.Parse(packet), false
	if verdict != wire.NotMLD {
		// Netstack would count a frame's trailer into the checksum.
		pkt.Data().CapLength(header.IPv6MinimumSize + int(header.IPv6(packet).PayloadLength()))
		receive := func(n *node.Node, now sched.Time) { ours = n.Receive(now, m, verdict) }
		if d == nil {
			a.nic.Do(receive)
		} else if d.len() > 0 || !a.nic.tryDo(receive) {
			own := pkt.Clone() // The link may reuse the packet.
			d.put(nil, own)
			own.DecRef()
			return
		}
	}
	switch {
	case ours:
		// This is all that netstack would do. Handing the message over would cost a
		// dozen allocations, and let Queries attach every group that they name.
		size, body := pkt.Data().Size(), wire.BodySize(packet)
		a.nic.link.stats.countReceived(header.ICMPv6Type(packet[size-body]))
		a.showRawSockets(pkt, header.ICMPv6ProtocolNumber, size-body, body, body)
	case verdict == wire.NotMLD && refused:
		a.nic.Datagrams.Filtered.Add(1)
	default:
		a.innerEndpoint.HandlePacket(pkt)
	}
}

// showRawSockets parses a packet as netstack would, by the sizes of its IPv6 headers,
// its transport header and its whole transport message, and gives it to raw sockets.
func (a *arrivals) showRawSockets(pkt *stack.PacketBuffer, protocol tcpip.TransportProtocolNumber, ipSize, headerSize, messageSize int) {
	ip, _ := pkt.NetworkHeader().Consume(ipSize)
	pkt.Data().CapLength(messageSize)
	pkt.TransportHeader().Consume(headerSize)
	pkt.NICID, pkt.NetworkProtocolNumber, pkt.TransportProtocolNumber = a.nic.id, header.IPv6ProtocolNumber, protocol
	a.transport.DeliverRawPacket(header.IPv6(ip).TransportProtocol(), pkt)
}

// deliveries stands between netstack's IPv6 and its transport layer. Packets
// that are looped back or forwarded pass here, though arrivals does not see or
// does not stop them.
type deliveries struct {
	stack.TransportDispatcher
	nic *NIC
}

// DeliverRawPacket gets each packet just before netstack's IPv6 asks itself
// whether it is in the packet's group.
func (d *deliveries) DeliverRawPacket(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) {
	if ip := multicastHeader(protocol, pkt); ip != nil {
		d.nic.attached.ensure(ip.destination())
	}
	d.TransportDispatcher.DeliverRawPacket(protocol, pkt)
}

func (d *deliveries) DeliverTransportPacket(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) stack.TransportPacketDisposition {
	ip := multicastHeader(protocol, pkt)
	if ip == nil {
		return d.TransportDispatcher.DeliverTransportPacket(protocol, pkt)
	}
	if d.stops(ip) {
		return stack.TransportPacketHandled
	}
	u := header.UDP(pkt.TransportHeader().Slice())
	if protocol != header.UDPProtocolNumber || len(u) == 0 {
		return d.TransportDispatcher.DeliverTransportPacket(protocol, pkt)
	}

	// If netstack finds a taker where we know of none, there may be endpoints with no gate.
	ports, h, port := &d.nic.protocol.ports, ip.heading(u, d.nic.id, 0), u.DestinationPort()
	known := ports.hasPlaceFor(&h, port)
	result := d.TransportDispatcher.DeliverTransportPacket(protocol, pkt)
	if result == stack.TransportPacketHandled && (!known || !ports.hasPlaceFor(&h, port)) {
		ports.hasStrangers.Store(true)
	}
	return result
}

func (d *deliveries) stops(ip ipHeader) bool {
	refused := d.nic.node.Table.Refuses(ip.destination(), ip.source())
	if refused {
		d.nic.Datagrams.Filtered.Add(1)
	}
	return refused
}

// multicastHeader returns the header of a parsed packet, or nil for unicast.
func multicastHeader(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) ipHeader {
	if protocol != header.TCPProtocolNumber { // TCP has no multicast.
		if ip := ipHeader(pkt.NetworkHeader().Slice()); ip.isMulticast() {
			return ip
		}
	}
	return nil
}

// resultDispatcher is a method that later versions of netstack look for in a
// dispatcher, to let a user's handler answer pings.
type resultDispatcher interface {
	DeliverTransportPacketWithDefaultHandlerResult(tcpip.TransportProtocolNumber, *stack.PacketBuffer) (stack.TransportPacketDisposition, bool)
}

type resultDeliveries struct {
	deliveries
	next resultDispatcher
}

func (d *resultDeliveries) DeliverTransportPacketWithDefaultHandlerResult(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) (stack.TransportPacketDisposition, bool) {
	if ip := multicastHeader(protocol, pkt); ip != nil && d.stops(ip) {
		return stack.TransportPacketHandled, true
	}
	return d.next.DeliverTransportPacketWithDefaultHandlerResult(protocol, pkt)
}

func newDeliveries(nic *NIC, d stack.TransportDispatcher) stack.TransportDispatcher {
	if next, ok := d.(resultDispatcher); ok {
		return &resultDeliveries{deliveries{d, nic}, next}
	}
	return &deliveries{d, nic}
}

// gate is registered with netstack's demultiplexer in the place of a UDP
// endpoint, which would be handed every multicast datagram to its port.
type gate struct {
	stack.TransportEndpoint
	place
	owner *UDPEndpoint
}

func (g *gate) HandlePacket(id stack.TransportEndpointID, pkt *stack.PacketBuffer) {
	if socket := g.owner.Socket; isGroup(&id.LocalAddress) {
		if nic := socket.protocol.nics.get(pkt.NICID); nic == nil || !socket.admits(nic, id.LocalAddress.As16(), id.RemoteAddress.As16()) {
			return
		}
	}
	if inbox := g.owner.inbox; inbox != nil {
		inbox.receive(pkt)
	} else {
		g.TransportEndpoint.HandlePacket(id, pkt)
	}
}

// Abort comes from closing the stack, which goes on to wait for all leaves.
func (g *gate) Abort() { g.owner.abort() }
