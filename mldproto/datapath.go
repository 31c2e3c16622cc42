package mldproto

import (
	"sync/atomic"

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

// peek returns the IPv6 header of a packet that is not parsed yet, or nil. Every
// packet pays for it, so it spares PullUp where it can.
func peek(pkt *stack.PacketBuffer) ipHeader {
	views, offset := pkt.AsViewList()
	if first, start := views.Front().AsSlice(), offset+pkt.HeaderSize(); len(first) >= start+header.IPv6MinimumSize {
		return first[start:]
	}
	fixed, _ := pkt.Data().PullUp(header.IPv6MinimumSize)
	return fixed
}

// HandlePacket implements stack.NetworkEndpoint. It takes MLD messages here,
// ahead of the inner endpoint, which would drop those sent to groups that we
// have not joined.
func (e *endpoint) HandlePacket(pkt *stack.PacketBuffer) {
	if ip := peek(pkt); ip != nil {
		unwanted := ip.isMulticast() && e.refuses(ip)
		if wire.MayBeMLD(ip.next()) && e.receive(pkt) {
			return // RFC 3810 §4.2: filters do not apply to MLD itself.
		}
		// The filter speaks for this node alone, not for the links it forwards to.
		if unwanted && !e.MulticastForwarding() {
			e.filtered.Add(1)
			return
		}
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

	// wary is set for good once such a packet has been unwanted. Until then,
	// deliveries need no second look.
	wary atomic.Bool
}

// DeliverRawPacket gets each packet just before the inner endpoint asks itself
// whether it is in the packet's group.
func (h *dispatcherHook) DeliverRawPacket(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) {
	if protocol != header.TCPProtocolNumber { // TCP has no multicast.
		h.prepare(pkt.NetworkHeader().Slice())
	}
	h.TransportDispatcher.DeliverRawPacket(protocol, pkt)
}

func (h *dispatcherHook) prepare(ip ipHeader) {
	if ip.isMulticast() {
		h.endpoint.attach(ip.destination())
		if !h.wary.Load() && h.endpoint.refuses(ip) {
			h.wary.Store(true)
		}
	}
}

func (h *dispatcherHook) DeliverTransportPacket(protocol tcpip.TransportProtocolNumber, pkt *stack.PacketBuffer) stack.TransportPacketDisposition {
	if h.wary.Load() && h.filters(pkt) {
		return stack.TransportPacketHandled
	}
	return h.TransportDispatcher.DeliverTransportPacket(protocol, pkt)
}

func (h *dispatcherHook) filters(pkt *stack.PacketBuffer) bool {
	if ip := ipHeader(pkt.NetworkHeader().Slice()); !ip.isMulticast() || !h.endpoint.refuses(ip) {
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
		return &resultDispatcherHook{dispatcherHook{TransportDispatcher: d, endpoint: e}, next}
	}
	return &dispatcherHook{TransportDispatcher: d, endpoint: e}
}
