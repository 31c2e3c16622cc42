package vxlan

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack/internal/packet"
)

// The VXLAN header (RFC 7348 §5).
const (
	headerSize = 8
	flagVNI    = 0x08
	atVNI      = 4
)

// appendHeader leaves the reserved bits zero (§5).
func appendHeader(b []byte, vni uint32) []byte {
	return append(b, flagVNI, 0, 0, 0, byte(vni>>16), byte(vni>>8), byte(vni), 0)
}

func vniOf(datagram []byte) uint32 { return binary.BigEndian.Uint32(datagram[atVNI:]) >> 8 }

type mac [header.EthernetAddressSize]byte

func (m mac) isGroup() bool { return m[0]&1 != 0 }

func macOf(group tcpip.Address) mac {
	a := group.As16()
	return mac{0x33, 0x33, a[12], a[13], a[14], a[15]}
}

// frame is an Ethernet frame that holds one whole IPv6 packet and nothing more.
type frame []byte

func (f frame) destination() mac { return mac(f) }
func (f frame) source() mac      { return mac(f[len(mac{}):]) }
func (f frame) ip() header.IPv6  { return header.IPv6(f[header.EthernetMinimumSize:]) }

// mayBeMLD is false for a packet that netstack may answer, or that a proxy may route.
func (f frame) mayBeMLD() bool {
	ip := f.ip()
	message, ok := packet.ICMP(ip)
	return ip.NextHeader() == uint8(header.IPv6HopByHopOptionsExtHdrIdentifier) && ip.HopLimit() == 1 &&
		(!ok || message.Type() >= header.ICMPv6MulticastListenerQuery)
}

// verdict is what becomes of a datagram.
type verdict uint8

const (
	accepted verdict = iota
	malformed
	otherVNI
	ignored
)

// decapsulate returns the frame in a datagram, if it is valid and is for the station
// self in the segment vni. It ignores the header's reserved bits (§5).
func decapsulate(datagram []byte, vni uint32, self mac) (frame, verdict) {
	if len(datagram) < headerSize+header.EthernetMinimumSize || datagram[0]&flagVNI == 0 {
		return nil, malformed
	}
	f := frame(datagram[headerSize:])
	switch ip := f.ip(); {
	case vniOf(datagram) != vni:
		return nil, otherVNI
	case f.source().isGroup() || f.source() == mac{}:
		return nil, malformed
	case header.Ethernet(f).Type() != header.IPv6ProtocolNumber: // So is a tagged frame (§6.1).
		return nil, ignored
	case !f.destination().isGroup() && f.destination() != self, f.source() == self: // §4.1
		return nil, ignored
	case !ip.IsValid(len(ip)) || !isICMPSound(ip):
		return nil, malformed
	default:
		return f[:header.EthernetMinimumSize+header.IPv6MinimumSize+int(ip.PayloadLength())], accepted
	}
}

// isICMPSound keeps a damaged MLD message from making a peer or setting a timer. Other
// checksums are for the packet's receivers to check.
func isICMPSound(ip header.IPv6) bool {
	message, ok := packet.ICMP(ip)
	return !ok || len(message) >= header.ICMPv6HeaderSize && message.Checksum() == header.ICMPv6Checksum(
		header.ICMPv6ChecksumParams{Header: message, Src: ip.SourceAddress(), Dst: ip.DestinationAddress()})
}
