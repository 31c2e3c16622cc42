package lab

import (
	"net"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// PeerMAC is the source of the frames that this package builds.
var PeerMAC = net.HardwareAddr{2, 0, 0, 0, 0, 0xfe}

// Port is where datagrams are sent.
const Port = 5001

// frame wraps an IPv6 payload. An address that is not multicast gets a MAC that
// nobody has.
func frame(ip *layers.IPv6, payload ...gopacket.SerializableLayer) []byte {
	ip.Version = 6
	eth := &layers.Ethernet{SrcMAC: PeerMAC, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 0xee}, EthernetType: layers.EthernetTypeIPv6}
	if ip.DstIP.IsMulticast() {
		eth.DstMAC = append(net.HardwareAddr{0x33, 0x33}, ip.DstIP[12:]...)
	}
	out, all := gopacket.NewSerializeBuffer(), append([]gopacket.SerializableLayer{eth, ip}, payload...)
	if err := gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...); err != nil {
		panic(err) // Only a mistake in this package can cause it.
	}
	return out.Bytes()
}

// Datagram returns a frame with a UDP datagram.
func Datagram(from, to netip.Addr, payload []byte) []byte {
	ip := &layers.IPv6{SrcIP: from.AsSlice(), DstIP: to.AsSlice(), HopLimit: 8, NextHeader: layers.IPProtocolUDP}
	udp := &layers.UDP{SrcPort: 4000, DstPort: Port}
	_ = udp.SetNetworkLayerForChecksum(ip) // It takes IPv6.
	return frame(ip, udp, gopacket.Payload(payload))
}

func icmp(ip *layers.IPv6, icmpType uint8, body gopacket.SerializableLayer) []byte {
	ip.NextHeader = layers.IPProtocolICMPv6
	header := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(icmpType, 0)}
	_ = header.SetNetworkLayerForChecksum(ip) // It takes IPv6.
	return frame(ip, header, body)
}

func mld(from, to netip.Addr, icmpType uint8, body gopacket.SerializableLayer) []byte {
	alert := &layers.IPv6HopByHop{Options: []*layers.IPv6HopByHopOption{{OptionType: 5, OptionData: []byte{0, 0}}, {OptionType: 1}}}
	alert.NextHeader = layers.IPProtocolICMPv6
	return icmp(&layers.IPv6{SrcIP: from.AsSlice(), DstIP: to.AsSlice(), HopLimit: 1, HopByHop: alert}, icmpType, body)
}

// Query is a Query to build.
type Query struct {
	From, Group netip.Addr // with no Group, a General Query
	Sources     []netip.Addr
	MaxDelay    time.Duration // under 32 s
	V1          bool
}

// Frame returns the Query's frame.
func (q Query) Frame() []byte {
	to, group := netip.IPv6LinkLocalAllNodes(), net.IPv6unspecified
	if q.Group.IsValid() {
		to, group = q.Group, q.Group.AsSlice()
	}
	if q.V1 {
		body := &layers.MLDv1MulticastListenerQueryMessage{MLDv1Message: layers.MLDv1Message{MaximumResponseDelay: q.MaxDelay, MulticastAddress: group}}
		return mld(q.From, to, layers.ICMPv6TypeMLDv1MulticastListenerQueryMessage, body)
	}
	body := &layers.MLDv2MulticastListenerQueryMessage{
		MaximumResponseCode: uint16(q.MaxDelay.Milliseconds()), MulticastAddress: group, QueriersRobustnessVariable: 2, QueriersQueryIntervalCode: 125,
	}
	for _, source := range q.Sources {
		body.SourceAddresses = append(body.SourceAddresses, source.AsSlice())
	}
	return mld(q.From, to, layers.ICMPv6TypeMLDv1MulticastListenerQueryMessage, body)
}

// Report returns the frame of a Report with an IS_EX{} record for each group.
func Report(from netip.Addr, groups []netip.Addr) []byte {
	records := make([]Record, len(groups))
	for i, group := range groups {
		records[i] = Record{Type: layers.MLDv2MulticastAddressRecordTypeModeIsExcluded, Group: group}
	}
	return ReportOf(from, records...)
}

// Ping returns the frame of an Echo Request.
func Ping(from, to netip.Addr, sequence uint16) []byte {
	return icmp(&layers.IPv6{SrcIP: from.AsSlice(), DstIP: to.AsSlice(), HopLimit: 64}, layers.ICMPv6TypeEchoRequest, &layers.ICMPv6Echo{SeqNumber: sequence})
}

// Advertisement returns the frame of a Router Advertisement that offers a /64 for
// SLAAC.
func Advertisement(from, prefix netip.Addr) []byte {
	information := append([]byte{64, 0xc0, 0, 0, 0xff, 0, 0, 0, 0xff, 0, 0, 0, 0, 0}, prefix.AsSlice()...)
	body := &layers.ICMPv6RouterAdvertisement{Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptPrefixInfo, Data: information}}}
	return icmp(&layers.IPv6{SrcIP: from.AsSlice(), DstIP: net.IPv6linklocalallnodes, HopLimit: 255}, layers.ICMPv6TypeRouterAdvertisement, body)
}
