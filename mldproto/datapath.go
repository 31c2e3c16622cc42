package mldproto

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// ipHeader is at least the fixed part of an IPv6 header.
type ipHeader []byte

func (h ipHeader) next() byte             { return h[header.IPv6NextHeaderOffset] }
func (h ipHeader) isMulticast() bool      { return h[24] == 0xff }
func (h ipHeader) source() addr.Addr      { return addr.Addr(h[8:]) }
func (h ipHeader) destination() addr.Addr { return addr.Addr(h[24:]) }

// HandlePacket implements stack.NetworkEndpoint. It takes MLD messages here,
// ahead of the inner endpoint, which would drop those sent to groups that we
// have not joined. They go on to it too, for its raw sockets and counters.
func (e *endpoint) HandlePacket(pkt *stack.PacketBuffer) {
	if fixed, ok := pkt.Data().PullUp(header.IPv6MinimumSize); ok {
		ip := ipHeader(fixed)
		unwanted := ip.isMulticast() && e.refuses(ip)
		if wire.MayBeMLD(ip.next()) {
			// RFC 3810 §4.2: filters do not apply to MLD itself.
			if destination := ip.destination(); e.receive(pkt) {
				e.passOn(pkt, destination)
				return
			}
		}
		// The filter speaks for this node alone, not for the links it forwards to.
		if unwanted && !e.MulticastForwarding() {
			e.filtered.Add(1)
			return
		}
	}
	e.innerEndpoint.HandlePacket(pkt)
}

// passOn gives an MLD message to the inner endpoint, which counts it only if it
// is in the group. It joins for just that long, or Queries for each of our
// groups would attach them all.
func (e *endpoint) passOn(pkt *stack.PacketBuffer, destination addr.Addr) {
	if e.needsAttach(destination) && e.innerEndpoint.JoinGroup(tcpip.AddrFrom16(destination)) == nil {
		defer e.innerEndpoint.LeaveGroup(tcpip.AddrFrom16(destination))
	}
	e.innerEndpoint.HandlePacket(pkt)
}

// refuses reports whether the interface listens to a packet's group, but not to
// its source. Netstack itself drops the groups that are not joined.
func (e *endpoint) refuses(ip ipHeader) bool {
	e.tableMu.RLock()
	admitted, listening := e.table.Admits(ip.destination(), ip.source())
	e.tableMu.RUnlock()
	return listening && !admitted
}

// socketAdmits applies one socket's filter.
func (e *endpoint) socketAdmits(s *socket, group, source addr.Addr) bool {
	e.tableMu.RLock()
	defer e.tableMu.RUnlock()
	return e.sockets[s].Filter(group).Admits(source)
}

// dispatcherHook is the transport layer as the inner endpoint sees it. Packets
// that are looped back or forwarded pass here, though HandlePacket does not
// see or does not stop them.
type dispatcherHook struct {
	stack.TransportDispatcher
	endpoint *endpoint
}

// DeliverRawPacket gets each packet just before the inner endpoint asks itself
// whether it is in the packet's group.
func (h *dispatcherHook) DeliverRawPacket(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) {
	if ip := ipHeader(pkt.NetworkHeader().Slice()); ip.isMulticast() && !isMLD(pkt) {
		h.endpoint.attach(ip.destination())
	}
	h.TransportDispatcher.DeliverRawPacket(protocol, pkt)
}

// isMLD is for a packet that netstack has parsed.
func isMLD(pkt *stack.PacketBuffer) bool {
	if pkt.TransportProtocolNumber != header.ICMPv6ProtocolNumber {
		return false
	}
	icmp := pkt.TransportHeader().Slice()
	return len(icmp) > 0 && wire.IsMLDType(icmp[0])
}

func (h *dispatcherHook) DeliverTransportPacket(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) stack.TransportPacketDisposition {
	if h.filters(pkt) {
		return stack.TransportPacketHandled
	}
	return h.TransportDispatcher.DeliverTransportPacket(protocol, pkt)
}

func (h *dispatcherHook) filters(pkt *stack.PacketBuffer) bool {
	ip := ipHeader(pkt.NetworkHeader().Slice())
	if !ip.isMulticast() || !h.endpoint.refuses(ip) {
		return false
	}
	h.endpoint.filtered.Add(1)
	return true
}

// resultDispatcher is a method that later versions of netstack look for in a
// dispatcher, to let a user's handler answer pings.
type resultDispatcher interface {
	DeliverTransportPacketWithDefaultHandlerResult(tcpip.TransportProtocolNumber, *stack.PacketBuffer) (stack.TransportPacketDisposition, bool)
}

type resultDispatcherHook struct {
	dispatcherHook
	next resultDispatcher
}

func (h *resultDispatcherHook) DeliverTransportPacketWithDefaultHandlerResult(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) (stack.TransportPacketDisposition, bool) {
	if h.filters(pkt) {
		return stack.TransportPacketHandled, true
	}
	return h.next.DeliverTransportPacketWithDefaultHandlerResult(protocol, pkt)
}

func newDispatcherHook(e *endpoint, d stack.TransportDispatcher) stack.TransportDispatcher {
	if next, ok := d.(resultDispatcher); ok {
		return &resultDispatcherHook{dispatcherHook{d, e}, next}
	}
	return &dispatcherHook{d, e}
}
