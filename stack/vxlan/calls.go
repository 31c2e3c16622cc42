package vxlan

import (
	"net/netip"
	"slices"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// This file has the two datagrams by which a hub and a peer find each other again.

const noNextHeader = uint8(header.IPv6NoNextHeaderIdentifier)

// keepalive returns an empty packet. Any hub takes it for a sign of life, and no node
// answers it.
func (t *tunnel) keepalive() []byte {
	return t.encapsulate(header.IPv6Any, header.IPv6AllRoutersLinkLocalMulticastAddress, noNextHeader, nil)
}

func (f frame) isKeepalive() bool {
	ip := f.ip()
	return ip.NextHeader() == noNextHeader && ip.PayloadLength() == 0 && ip.SourceAddress() == header.IPv6Any
}

// generalQuery returns an MLDv2 Query that allows a second for the answer, and leaves the
// listener's variables at their defaults.
func (t *tunnel) generalQuery(from netip.Addr) []byte {
	source, to := tcpip.AddrFrom16(from.As16()), header.IPv6AllNodesMulticastAddress
	query := make(header.ICMPv6, header.ICMPv6HeaderSize+header.MLDv2QueryMinimumSize)
	query.SetType(header.ICMPv6MulticastListenerQuery)
	header.MLD(query.MessageBody()).SetMaximumResponseDelay(1000)
	query.SetChecksum(header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: query, Src: source, Dst: to}))
	routerAlert := []byte{uint8(header.ICMPv6ProtocolNumber), 0, 5, 2, 0, 0, 1, 0}
	return t.encapsulate(source, to, uint8(header.IPv6HopByHopOptionsExtHdrIdentifier), slices.Concat(routerAlert, query))
}

func (t *tunnel) encapsulate(source, group tcpip.Address, next uint8, payload []byte) []byte {
	ip := make(header.IPv6, header.IPv6MinimumSize)
	ip.Encode(&header.IPv6Fields{PayloadLength: uint16(len(payload)), HopLimit: 1, SrcAddr: source, DstAddr: group})
	ip.SetNextHeader(next)
	var b batch
	b.addMulticast(t.VNI, t.mac, ip, payload)
	return b.bytes
}
