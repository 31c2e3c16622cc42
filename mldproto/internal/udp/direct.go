package udp

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// DeliverDirectly implements netstack.Sockets, for a valid datagram whose sockets all have
// an Inbox. It takes a fraction of netstack's time, and like netstack it counts the datagram
// and shows it to raw sockets.
//
// It leaves to netstack a packet with an extension header, and all packets of a stack that
// has ever had an iptables or nftables rule, or of a NIC on which netstack forwards
// multicast. The one thing that it can miss is an endpoint that a program has put on a
// Conn's port with Stack.RegisterTransportEndpoint.
func (x *portIndex) DeliverDirectly(nic *netstack.NIC, ip netstack.IPHeader, pkt *stack.PacketBuffer) bool {
	ip, u := plainDatagram(ip, pkt)
	if u == nil {
		return false
	}
	h := headersOf(ip, u, nic.ID(), len(u.Payload()))
	var room [4]*Inbox
	inboxes, ok := x.inboxesFor(nic, &h, u.DestinationPort(), room[:0])
	if !ok || !nic.NothingIntervenes(h.Source) || !pkt.RXChecksumValidated && (u.Checksum() == 0 || ip.UDPSum(u) != 0xffff) {
		return false
	}
	for _, inbox := range inboxes {
		inbox.put(&h, u.Payload())
	}
	nic.Delivered(pkt, len(u))
	return true
}

// plainDatagram returns the headers of a UDP packet that is not parsed yet, the
// second with its payload. It returns nil unless there is no extension header, and
// all lengths agree. It may move the packet's bytes, and so outdate ip.
func plainDatagram(ip netstack.IPHeader, pkt *stack.PacketBuffer) (netstack.IPHeader, header.UDP) {
	length := int(header.IPv6(ip).PayloadLength())
	if header.IPv6(ip).TransportProtocol() != header.UDPProtocolNumber || header.IPVersion(ip) != header.IPv6Version || length < header.UDPMinimumSize {
		return nil, nil
	}
	end := header.IPv6MinimumSize + length
	if len(ip) < end { // The packet is in several pieces, or is cut short.
		if ip, _ = pkt.Data().PullUp(end); ip == nil {
			return nil, nil
		}
	}
	if u := header.UDP(ip[header.IPv6MinimumSize:end]); int(u.Length()) == length {
		return ip, u
	}
	return nil, nil
}

// Dispatch implements netstack.Sockets. If netstack finds a taker where we know of none,
// there may be endpoints with no gate.
func (x *portIndex) Dispatch(nic *netstack.NIC, ip netstack.IPHeader, pkt *stack.PacketBuffer, next stack.TransportDispatcher) stack.TransportPacketDisposition {
	u := header.UDP(pkt.TransportHeader().Slice())
	if len(u) == 0 {
		return next.DeliverTransportPacket(header.UDPProtocolNumber, pkt)
	}
	h, port := headersOf(ip, u, nic.ID(), 0), u.DestinationPort()
	known := x.hasPlaceFor(&h, port)
	result := next.DeliverTransportPacket(header.UDPProtocolNumber, pkt)
	if result == stack.TransportPacketHandled && (!known || !x.hasPlaceFor(&h, port)) {
		x.hasStrangers.Store(true)
	}
	return result
}
