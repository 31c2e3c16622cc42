package stack

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack/internal/packet"
)

// The messages of Multicast Router Discovery (RFC 4286).
const (
	mrdAdvertisement header.ICMPv6Type = 151
	mrdSolicitation  header.ICMPv6Type = 152
	mrdTermination   header.ICMPv6Type = 153
)

var allSnoopers = tcpip.AddrFrom16([16]byte{0xff, 2, 15: 0x6a})

// mrdPacket builds a message for the switches, with the Router Alert that §2 asks for.
func mrdPacket(kind header.ICMPv6Type, code uint8, from tcpip.Address, body []byte) header.IPv6 {
	alert := header.IPv6ExtHdrSerializer{header.IPv6SerializableHopByHopExtHdr{&header.IPv6RouterAlertOption{Value: header.IPv6RouterAlertMLD}}}
	return icmpPacket(header.IPv6Fields{HopLimit: 1, SrcAddr: from, DstAddr: allSnoopers, ExtensionHeaders: alert}, kind, code, body)
}

// isMRDSolicitation makes the checks of §4.4.
func isMRDSolicitation(ip header.IPv6) bool {
	if !ip.IsValid(len(ip)) || ip.DestinationAddress() != header.IPv6AllRoutersLinkLocalMulticastAddress {
		return false
	}
	icmp, ok := packet.ICMP(ip)
	return ok && len(icmp) >= header.ICMPv6HeaderSize && icmp.Type() == mrdSolicitation &&
		header.IsV6LinkLocalUnicastAddress(ip.SourceAddress()) && icmp.Checksum() == checksum(icmp, ip.SourceAddress(), ip.DestinationAddress())
}
