package lab

import (
	"net/netip"

	"github.com/gopacket/gopacket/layers"
)

// Solicitation returns the frame of a Neighbor Solicitation that asks for target's MAC.
func Solicitation(from, target netip.Addr) []byte {
	to := netip.MustParseAddr("ff02::1:ff00:0").AsSlice()
	copy(to[13:], target.AsSlice()[13:])
	body := &layers.ICMPv6NeighborSolicitation{
		TargetAddress: target.AsSlice(), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: PeerMAC}},
	}
	return icmp(&layers.IPv6{SrcIP: from.AsSlice(), DstIP: to, HopLimit: 255}, layers.ICMPv6TypeNeighborSolicitation, body)
}
