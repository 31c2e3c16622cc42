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
// Package udp has the gates, and where nobody could tell, takes a datagram from arrivals
// straight to the socket. Package forward takes packets from there to other links.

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
	nftables, _ := any(nic.Protocol.Stack).(nftablesUser)
	return arrivals{inner, nic, transport, nftables}
}

// HandlePacket implements stack.NetworkEndpoint.
func (a *arrivals) HandlePacket(pkt *stack.PacketBuffer) {
	switch ip, sockets := peek(pkt), a.nic.Protocol.Sockets; {
	case ip == nil:
		a.innerEndpoint.HandlePacket(pkt)
	case ip.IsMulticast() && a.nic.egress.bars(ip.Destination()):
		a.nic.Datagrams.OutOfScope.Add(1)
	case ip.IsMulticast() && a.forwards(ip, pkt):
		// The packet was for other links alone.
	case wire.MayBeMLD(ip.next()):
		a.handleControl(pkt, ip.IsMulticast() && a.refuses(ip), a.nic.Forwarder())
	case ip.IsMulticast() && a.refuses(ip):
		a.nic.Datagrams.Filtered.Add(1)
	case ip.IsMulticast() && sockets != nil && sockets.DeliverDirectly(a.nic, ip, pkt):
	default:
		a.innerEndpoint.HandlePacket(pkt)
	}
}

func (a *arrivals) forwards(ip IPHeader, pkt *stack.PacketBuffer) bool {
	f := a.nic.Forwarder()
	return f != nil && f.Forward(ip, pkt)
}

// NothingIntervenes reports whether netstack's IPv6 would pass a multicast packet
// from source on to its transport layer, and do nothing else with it.
func (nic *NIC) NothingIntervenes(source addr.Addr) bool {
	a, s := nic.arrivals, nic.Protocol.Stack
	switch {
	case !source.IsSource() || source == addr.Loopback || !a.Enabled() || a.MulticastForwarding():
		return false
	case s.IPTables().Modified() || a.nftables != nil && a.nftables.IsNFTablesConfigured():
		return false
	}
	return !s.HandleLocal() || a.AcquireAssignedAddress(tcpip.AddrFrom16(source), a.nic.egress.Promiscuous(), stack.CanBePrimaryEndpoint, true) == nil
}

// Delivered does the rest of netstack's work on a datagram of this size, which has been
// delivered directly. It may move the packet's bytes.
func (nic *NIC) Delivered(pkt *stack.PacketBuffer, size int) {
	nic.egress.stats.countDelivered()
	nic.arrivals.showRawSockets(pkt, header.UDPProtocolNumber, header.IPv6MinimumSize, header.UDPMinimumSize, size)
}

// HandleMessage takes an MLD message that a [Forwarder] has postponed.
func (nic *NIC) HandleMessage(pkt *stack.PacketBuffer) { nic.arrivals.handleControl(pkt, false, nil) }

// refuses reports whether a packet can be dropped for its source. The filter
// speaks for this node alone, not for the links that it forwards to. Netstack
// itself drops the groups that are not joined.
func (a *arrivals) refuses(ip IPHeader) bool {
	return a.nic.Table.Refuses(ip.Destination(), ip.Source()) && !a.MulticastForwarding()
}

var messagePool = sync.Pool{New: func() any { return new(wire.Message) }}

// handleControl takes a packet that may be an MLD message. The node gets those
// whatever the filter says, and ahead of netstack, which would drop the ones
// sent to groups that we have not joined.
func (a *arrivals) handleControl(pkt *stack.PacketBuffer, refused bool, f Forwarder) {
	packet, _ := pkt.Data().PullUp(pkt.Data().Size())
	m, _ := messagePool.Get().(*wire.Message)
	defer messagePool.Put(m)
	verdict, ours := m.Parse(packet), false
	if verdict != wire.NotMLD {
		// Netstack would count a frame's trailer into the checksum.
		pkt.Data().CapLength(header.IPv6MinimumSize + int(header.IPv6(packet).PayloadLength()))
		m.OwnBridge = pkt.PktType == tcpip.PacketOutgoing
		receive := func(n *node.Node, now sched.Time) { ours = n.Receive(now, m, verdict) }
		switch {
		case f != nil && f.Postpone(pkt, false):
			return
		case a.nic.TryDo(receive):
		case f != nil && f.Postpone(pkt, true):
			return
		default:
			a.nic.Do(receive)
		}
	}
	switch {
	case ours:
		// This is all that netstack would do. Handing the message over would cost a
		// dozen allocations, and let Queries attach every group that they name.
		size, body := pkt.Data().Size(), len(wire.ReadHeaders(packet).Payload)
		a.nic.egress.stats.countReceived(header.ICMPv6Type(packet[size-body]))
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
		d.nic.attached.ensure(ip.Destination())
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
	if sockets := d.nic.Protocol.Sockets; sockets != nil && protocol == header.UDPProtocolNumber {
		return sockets.Dispatch(d.nic, ip, pkt, d.TransportDispatcher)
	}
	return d.TransportDispatcher.DeliverTransportPacket(protocol, pkt)
}

func (d *deliveries) stops(ip IPHeader) bool {
	refused := d.nic.Table.Refuses(ip.Destination(), ip.Source())
	if refused {
		d.nic.Datagrams.Filtered.Add(1)
	}
	return refused
}

// multicastHeader returns the header of a parsed packet, or nil for unicast.
func multicastHeader(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) IPHeader {
	if protocol != header.TCPProtocolNumber { // TCP has no multicast.
		if ip := IPHeader(pkt.NetworkHeader().Slice()); ip.IsMulticast() {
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
