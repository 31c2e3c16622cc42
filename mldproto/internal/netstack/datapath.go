package netstack

import (
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// This file is the way of a packet, from top to bottom:
//
//	link → arrivals → netstack's IPv6 → deliveries → netstack's demultiplexer → gate → socket

// DatagramCounters counts the packets that go no further on that way.
type DatagramCounters struct{ Filtered, OutOfScope atomic.Uint64 }

// arrivals stands between the link and netstack's IPv6.
type arrivals struct {
	innerEndpoint
	nic       *NIC
	transport stack.TransportDispatcher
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
		a.handleControl(pkt, ip.isMulticast() && a.refuses(ip))
	case ip.isMulticast() && a.refuses(ip):
		a.nic.Datagrams.Filtered.Add(1)
	default:
		a.innerEndpoint.HandlePacket(pkt)
	}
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
// sent to groups that we have not joined.
func (a *arrivals) handleControl(pkt *stack.PacketBuffer, refused bool) {
	packet, _ := pkt.Data().PullUp(pkt.Data().Size())
	m, _ := messagePool.Get().(*wire.Message)
	defer messagePool.Put(m)
	verdict, ours := m.Parse(packet), false
	if verdict != wire.NotMLD {
		// Netstack would count a frame's trailer into the checksum.
		pkt.Data().CapLength(header.IPv6MinimumSize + int(header.IPv6(packet).PayloadLength()))
		a.nic.Do(func(n *node.Node, now sched.Time) { ours = n.Receive(now, m, verdict) })
	}
	switch {
	case ours:
		a.showNetstack(pkt, wire.BodySize(packet))
	case verdict == wire.NotMLD && refused:
		a.nic.Datagrams.Filtered.Add(1)
	default:
		a.innerEndpoint.HandlePacket(pkt)
	}
}

// showNetstack does what netstack's IPv6 would with a valid MLD message to us: it
// counts it and shows it to raw sockets. Handing it over would cost a dozen
// allocations, and let Queries attach every group that they name.
func (a *arrivals) showNetstack(pkt *stack.PacketBuffer, bodySize int) {
	ip, _ := pkt.NetworkHeader().Consume(pkt.Data().Size() - bodySize)
	body, _ := pkt.TransportHeader().Consume(bodySize)
	a.nic.link.stats.countReceived(header.ICMPv6(body).Type())
	pkt.NICID, pkt.NetworkProtocolNumber, pkt.TransportProtocolNumber = a.nic.id, header.IPv6ProtocolNumber, header.ICMPv6ProtocolNumber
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
	if d.stops(protocol, pkt) {
		return stack.TransportPacketHandled
	}
	return d.TransportDispatcher.DeliverTransportPacket(protocol, pkt)
}

func (d *deliveries) stops(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) bool {
	ip := multicastHeader(protocol, pkt)
	if ip == nil || !d.nic.node.Table.Refuses(ip.destination(), ip.source()) {
		return false
	}
	d.nic.Datagrams.Filtered.Add(1)
	return true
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
	if d.stops(protocol, pkt) {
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
	socket *Socket
	abort  func()
}

func (g *gate) HandlePacket(id stack.TransportEndpointID, pkt *stack.PacketBuffer) {
	if header.IsV6MulticastAddress(id.LocalAddress) && !g.socket.admits(pkt.NICID, id.LocalAddress.As16(), id.RemoteAddress.As16()) {
		return
	}
	g.TransportEndpoint.HandlePacket(id, pkt)
}

// Abort comes from closing the stack, which goes on to wait for all leaves.
func (g *gate) Abort() { g.abort() }
