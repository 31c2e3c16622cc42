package traffic

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// peekSize holds the IPv6, UDP and RTP headers, with room for extension headers.
const peekSize = 256

// bytesFrom returns the piece of a packet that starts at offset, and the view after it.
// Unlike gVisor's own readers, it neither copies nor allocates.
func bytesFrom(pkt *stack.PacketBuffer, offset int) (piece []byte, next *buffer.View) {
	views, reserved := pkt.AsViewList()
	offset += reserved
	for view := views.Front(); view != nil; view = view.Next() {
		if offset < view.Size() {
			return view.AsSlice()[offset:], view.Next()
		}
		offset -= view.Size()
	}
	return nil, nil
}

// peek returns the start of a packet that is not parsed yet. Every packet pays for
// it, so it spares PullUp where it can.
func peek(pkt *stack.PacketBuffer) []byte {
	size := min(pkt.Data().Size(), peekSize)
	if size < header.IPv6MinimumSize {
		return nil
	}
	if first, _ := bytesFrom(pkt, pkt.HeaderSize()); len(first) >= size {
		return first[:size]
	}
	b, _ := pkt.Data().PullUp(size)
	return b
}

// multicastUDP returns what ip has of a UDP datagram to a group, header first, or
// nil. A datagram in fragments is seen in its first, whose header gives its size.
func multicastUDP(ip []byte) header.UDP {
	if len(ip) < header.IPv6MinimumSize || ip[24] != 0xff {
		return nil
	}
	next, rest := header.IPv6(ip).NextHeader(), ip[header.IPv6MinimumSize:]
	rest = rest[:min(len(rest), int(header.IPv6(ip).PayloadLength()))] // Ethernet pads short frames.
	for len(rest) >= header.UDPMinimumSize {
		size := 8
		switch header.IPv6ExtensionHeaderIdentifier(next) {
		case header.IPv6ExtensionHeaderIdentifier(header.UDPProtocolNumber):
			return rest
		case header.IPv6HopByHopOptionsExtHdrIdentifier, header.IPv6DestinationOptionsExtHdrIdentifier:
			size += 8 * int(rest[1])
		case header.IPv6FragmentExtHdrIdentifier:
			if offset := binary.BigEndian.Uint16(rest[2:]) >> 3; offset != 0 {
				return nil
			}
		default:
			return nil
		}
		next, rest = rest[0], rest[min(size, len(rest)):]
	}
	return nil
}
