package tapdev

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// Places in an untagged Ethernet frame, and in the IPv6 packet that it carries.
const (
	atSourceMAC   = 6
	atEtherType   = 12
	atIP          = header.EthernetMinimumSize
	atNextHeader  = atIP + header.IPv6NextHeaderOffset
	atSource      = atIP + 8
	atDestination = atIP + 24
	atPayload     = atIP + header.IPv6MinimumSize
	atNDPTarget   = atPayload + 8
)

const (
	tagSize     = 4
	vlanMask    = 0xfff
	customerTag = 0x8100 // IEEE 802.1Q
	serviceTag  = 0x88a8 // IEEE 802.1ad

	// maxFrame holds the largest IPv6 packet, with an Ethernet header and two tags.
	maxFrame = atPayload + 65535 + 2*tagSize
)

func etherType(frame []byte) uint16 { return binary.BigEndian.Uint16(frame[atEtherType:]) }

func isIPv6(frame []byte) bool {
	return len(frame) >= atPayload && etherType(frame) == uint16(header.IPv6ProtocolNumber)
}

// makeEthernet writes a header in the room before an IPv6 packet, with no MACs but for
// the mark of multicast.
func makeEthernet(frame []byte) {
	clear(frame[:atEtherType])
	binary.BigEndian.PutUint16(frame[atEtherType:], uint16(header.IPv6ProtocolNumber))
	if len(frame) > atDestination && frame[atDestination] == 0xff {
		frame[0], frame[1] = 0x33, 0x33
	}
}

// untag takes a frame's priority tags off, in place. It stops at a tag that names
// a VLAN, and returns that VLAN.
func untag(frame []byte) (_ []byte, vlan uint16) {
	for len(frame) >= atIP && (etherType(frame) == customerTag || etherType(frame) == serviceTag) {
		if len(frame) < atIP+tagSize {
			return nil, 0
		}
		if vlan = binary.BigEndian.Uint16(frame[atIP:]) & vlanMask; vlan != 0 {
			break
		}
		copy(frame[tagSize:], frame[:atEtherType])
		frame = frame[tagSize:]
	}
	return frame, vlan
}

// icmpType returns the type of the ICMPv6 message that directly follows a frame's
// IPv6 header, as those of Neighbor Discovery do. It is zero for any other frame.
func icmpType(frame []byte) header.ICMPv6Type {
	if len(frame) <= atPayload || !isIPv6(frame) || frame[atNextHeader] != byte(header.ICMPv6ProtocolNumber) {
		return 0
	}
	return header.ICMPv6Type(frame[atPayload])
}
