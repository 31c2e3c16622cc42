package stack

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// The option types that netstack does not pass on.
const (
	optionMTU   = 5  // RFC 4861 §4.6.4
	optionNonce = 14 // RFC 3971 §5.3.2
)

// startDelay returns the random wait before the first solicitation on a link, so
// that hosts which come up together do not all send at once (RFC 4861 §6.3.7,
// RFC 4862 §5.4.2).
func startDelay() time.Duration { return rand.N(time.Second) }

// ndpMessage is a valid Router Advertisement, Neighbor Solicitation or Neighbor
// Advertisement.
type ndpMessage struct {
	kind     header.ICMPv6Type
	from, to tcpip.Address

	target         tcpip.Address // of a Neighbor message
	nonce          [6]byte
	routerLifetime time.Duration
	mtu            uint32 // zero if there is no such option
}

// parseNDP reads an IPv6 packet, and makes the checks of RFC 4861 §6.1.2 and §7.1.
func parseNDP(ip header.IPv6) (m ndpMessage, ok bool) {
	if !ip.IsValid(len(ip)) || ip.TransportProtocol() != header.ICMPv6ProtocolNumber || ip.HopLimit() != header.NDPHopLimit {
		return m, false
	}
	icmp := header.ICMPv6(ip.Payload())
	if len(icmp) < header.ICMPv6HeaderSize+header.NDPRAMinimumSize || icmp.Code() != 0 {
		return m, false
	}
	m = ndpMessage{kind: icmp.Type(), from: ip.SourceAddress(), to: ip.DestinationAddress()}
	var options header.NDPOptions
	switch body := icmp.MessageBody(); {
	case m.kind == header.ICMPv6RouterAdvert:
		ra := header.NDPRouterAdvert(body)
		m.routerLifetime, options = ra.RouterLifetime(), ra.Options()
		ok = header.IsV6LinkLocalUnicastAddress(m.from)
	case m.kind == header.ICMPv6NeighborSolicit && len(body) >= header.NDPNSMinimumSize:
		ns := header.NDPNeighborSolicit(body)
		m.target, options = ns.TargetAddress(), ns.Options()
		ok = m.from != header.IPv6Any || header.IsSolicitedNodeAddr(m.to)
	case m.kind == header.ICMPv6NeighborAdvert && len(body) >= header.NDPNAMinimumSize:
		na := header.NDPNeighborAdvert(body)
		m.target, options = na.TargetAddress(), na.Options()
		ok = !na.SolicitedFlag() || !header.IsV6MulticastAddress(m.to)
	}
	ok = ok && !header.IsV6MulticastAddress(m.target) && icmp.Checksum() == checksum(icmp, m.from, m.to) && m.readOptions(options)
	return m, ok
}

// readOptions reports whether the options are well formed.
func (m *ndpMessage) readOptions(options header.NDPOptions) bool {
	if _, err := options.Iter(true); err != nil {
		return false
	}
	for ; len(options) > 0; options = options[8*int(options[1]):] {
		switch options[0] {
		case optionMTU:
			m.mtu = binary.BigEndian.Uint32(options[4:])
		case optionNonce:
			m.nonce = [6]byte(options[2:])
		}
	}
	return true
}

// routerSolicitation builds the packet of RFC 4861 §4.1.
func routerSolicitation(from tcpip.Address, mac tcpip.LinkAddress) header.IPv6 {
	var options header.NDPOptionsSerializer
	if from != header.IPv6Any && header.IsValidUnicastEthernetAddress(mac) {
		options = append(options, header.NDPSourceLinkLayerAddressOption(mac))
	}
	body := make([]byte, header.NDPRSMinimumSize+options.Length())
	header.NDPRouterSolicit(body).Options().Serialize(options)
	return ndpPacket(header.ICMPv6RouterSolicit, from, header.IPv6AllRoutersLinkLocalMulticastAddress, body)
}

// addressProbe builds the Neighbor Solicitation of RFC 4862 §5.4.2.
func addressProbe(target tcpip.Address, nonce [6]byte) header.IPv6 {
	options := header.NDPOptionsSerializer{header.NDPNonceOption(nonce[:])}
	body := make(header.NDPNeighborSolicit, header.NDPNSMinimumSize+options.Length())
	body.SetTargetAddress(target)
	body.Options().Serialize(options)
	return ndpPacket(header.ICMPv6NeighborSolicit, header.IPv6Any, header.SolicitedNodeAddr(target), body)
}

func ndpPacket(kind header.ICMPv6Type, from, to tcpip.Address, body []byte) header.IPv6 {
	return icmpPacket(header.IPv6Fields{HopLimit: header.NDPHopLimit, SrcAddr: from, DstAddr: to}, kind, 0, body)
}

// icmpPacket fills in the protocol, the length and the checksum.
func icmpPacket(fields header.IPv6Fields, kind header.ICMPv6Type, code uint8, body []byte) header.IPv6 {
	icmp, options := header.ICMPv6(append([]byte{uint8(kind), code, 0, 0}, body...)), fields.ExtensionHeaders.Length()
	icmp.SetChecksum(checksum(icmp, fields.SrcAddr, fields.DstAddr))
	ip := header.IPv6(append(make([]byte, header.IPv6MinimumSize+options), icmp...))
	fields.TransportProtocol, fields.PayloadLength = header.ICMPv6ProtocolNumber, uint16(options+len(icmp))
	ip.Encode(&fields)
	return ip
}

func checksum(icmp header.ICMPv6, from, to tcpip.Address) uint16 {
	return header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: icmp, Src: from, Dst: to})
}
