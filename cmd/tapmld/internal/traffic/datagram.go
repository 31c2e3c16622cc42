package traffic

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// peekSize holds the IPv6, UDP and RTP headers, with room for extension headers.
const peekSize = 256

// peek returns the start of a packet that is not parsed yet. Every packet pays for
// it, so it spares PullUp where it can.
func peek(pkt *stack.PacketBuffer) []byte {
	size := min(pkt.Data().Size(), peekSize)
	if size < header.IPv6MinimumSize {
		return nil
	}
	views, offset := pkt.AsViewList()
	if first, start := views.Front().AsSlice(), offset+pkt.HeaderSize(); len(first) >= start+size {
		return first[start : start+size]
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
