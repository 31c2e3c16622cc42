package netstack

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// ipHeader is at least the fixed part of an IPv6 header.
type ipHeader []byte

func (h ipHeader) next() byte             { return h[header.IPv6NextHeaderOffset] }
func (h ipHeader) isMulticast() bool      { return h[24] == 0xff }
func (h ipHeader) source() addr.Addr      { return addr.Addr(h[8:]) }
func (h ipHeader) destination() addr.Addr { return addr.Addr(h[24:]) }

// isGroup is header.IsV6MulticastAddress, without that call's copies of the address.
func isGroup(a *tcpip.Address) bool {
	return a.Len() == header.IPv6AddressSize && a.AsSlice()[0] == 0xff
}

// heading returns what h and the UDP header behind it say of a datagram.
func (h ipHeader) heading(u header.UDP, nic tcpip.NICID, length int) Heading {
	return Heading{h.source(), h.destination(), nic, int32(length), u.SourcePort(), header.IPv6(h).HopLimit()}
}

// hasValidChecksum checks the whole UDP datagram behind h.
func (h ipHeader) hasValidChecksum(u header.UDP) bool { return h.udpSum(u) == 0xffff }

// udpSum adds up the whole UDP datagram behind h, and its pseudo-header.
func (h ipHeader) udpSum(u header.UDP) uint16 {
	rest := checksum.Combine(uint16(len(u)), uint16(header.UDPProtocolNumber)) // of the pseudo-header
	return checksum.Checksum(u, checksum.Checksum(h[8:header.IPv6MinimumSize], rest))
}

// plainDatagram returns the headers of a UDP packet that is not parsed yet, the
// second with its payload. It returns nil unless there is no extension header, and
// all lengths agree. It may move the packet's bytes, and so outdate ip.
func plainDatagram(ip ipHeader, pkt *stack.PacketBuffer) (ipHeader, header.UDP) {
	length := int(header.IPv6(ip).PayloadLength())
	if ip.next() != byte(header.UDPProtocolNumber) || header.IPVersion(ip) != header.IPv6Version || length < header.UDPMinimumSize {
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
