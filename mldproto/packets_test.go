package mldproto_test

import (
	"bytes"
	"encoding/binary"
	"net"
	"reflect"
	"slices"
	"strings"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func ipPacket(from, to string, next tcpip.TransportProtocolNumber, payload []byte) []byte {
	h := make(header.IPv6, header.IPv6MinimumSize)
	h.Encode(&header.IPv6Fields{PayloadLength: uint16(len(payload)), TransportProtocol: next, HopLimit: 255, SrcAddr: address(from), DstAddr: address(to)})
	return append(h, payload...)
}

func datagram(from, to string, payload []byte) []byte { return datagramTo(from, to, port, payload) }

func datagramTo(from, to string, port uint16, payload []byte) []byte {
	u := header.UDP(append(make([]byte, header.UDPMinimumSize), payload...))
	u.Encode(&header.UDPFields{SrcPort: 4000, DstPort: port, Length: uint16(len(u))})
	u.SetChecksum(^checksum.Checksum(u, header.PseudoHeaderChecksum(udp.ProtocolNumber, address(from), address(to), uint16(len(u)))))
	return ipPacket(from, to, udp.ProtocolNumber, u)
}

// fragments cuts a packet in two.
func fragments(from, to string, packet []byte) [][]byte {
	next, payload := packet[6], packet[header.IPv6MinimumSize:]
	return [][]byte{
		ipPacket(from, to, 44, slices.Concat([]byte{next, 0, 0, 1, 0, 0, 0, 7}, payload[:16])),
		ipPacket(from, to, 44, slices.Concat([]byte{next, 0, 0, 16, 0, 0, 0, 7}, payload[16:])),
	}
}

func icmpPacket(from, to string, body []byte) []byte {
	h := header.ICMPv6(body)
	h.SetChecksum(header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: h, Src: address(from), Dst: address(to)}))
	return ipPacket(from, to, header.ICMPv6ProtocolNumber, h)
}

func ping(from, to string) []byte { return icmpPacket(from, to, []byte{128, 0, 0, 0, 0, 1, 0, 1}) }

// advertisement offers 2001:db8:1::/64 for SLAAC.
func advertisement(lifetime time.Duration) []byte {
	valid, prefix := uint32(lifetime.Seconds()), mldtest.Addr("2001:db8:1::")
	lifetimes := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, valid), valid/2)
	return icmpPacket("fe80::1", "ff02::1", slices.Concat([]byte{134, 15: 0}, []byte{3, 4, 64, 0xc0}, lifetimes, make([]byte, 4), prefix[:]))
}

// claim is another node saying that it has target.
func claim(target string) []byte {
	a := mldtest.Addr(target)
	return icmpPacket(target, "ff02::1", append([]byte{136, 4: 0x20, 7: 0}, a[:]...))
}

func countICMP(packets []written, icmpType header.ICMPv6Type) (n int) {
	for _, w := range packets {
		if header.IPv6(w.packet).TransportProtocol() == header.ICMPv6ProtocolNumber && w.packet[40] == byte(icmpType) {
			n++
		}
	}
	return n
}

// flood sends the group one datagram from each of a, b and c, with the sender's
// name as its payload.
func (l *link) flood(group string) {
	for _, source := range []string{"a", "b", "c"} {
		l.inject(datagram(source, group, []byte(source)))
	}
}

// received drains conn, which has its datagrams by the time inject returns.
func received(conn *mldproto.Conn) string { return strings.Join(conn.Drain(), " ") }

// plainSocket is a netstack UDP socket on the port.
func (h *host) plainSocket() tcpip.Endpoint {
	h.Helper()
	ep, err := h.stack.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue))
	must(h, err)
	h.Cleanup(ep.Close)
	ep.SocketOptions().SetReuseAddress(true)
	must(h, ep.Bind(tcpip.FullAddress{Port: port}))
	return ep
}

var ourIPv4, peerIPv4 = tcpip.AddrFrom4([4]byte{192, 0, 2, 1}), tcpip.AddrFrom4([4]byte{192, 0, 2, 2})

func (h *host) addIPv4() {
	must(h, h.stack.AddProtocolAddress(nic, tcpip.ProtocolAddress{Protocol: ipv4.ProtocolNumber, AddressWithPrefix: ourIPv4.WithPrefix()}, stack.AddressProperties{}))
	h.stack.AddRoute(tcpip.Route{Destination: header.IPv4EmptySubnet, NIC: nic})
}

func ipv4Datagram(payload string) []byte {
	h := header.IPv4(append(make([]byte, header.IPv4MinimumSize+header.UDPMinimumSize), payload...))
	h.Encode(&header.IPv4Fields{TotalLength: uint16(len(h)), TTL: 9, Protocol: uint8(udp.ProtocolNumber), SrcAddr: peerIPv4, DstAddr: ourIPv4})
	h.SetChecksum(^h.CalculateChecksum())
	header.UDP(h.Payload()).Encode(&header.UDPFields{SrcPort: 4000, DstPort: port, Length: h.PayloadLength()})
	return h
}

// injectAny takes a packet of either version of IP.
func (l *link) injectAny(packet []byte) {
	if header.IPVersion(packet) != header.IPv4Version {
		l.inject(packet)
		return
	}
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(packet)})
	defer pkt.DecRef()
	l.InjectInbound(ipv4.ProtocolNumber, pkt)
}

// counterValues returns every counter in a struct of netstack's statistics that is
// not zero, by name.
func counterValues[Stats any](stats Stats) map[string]uint64 {
	values := map[string]uint64{}
	var walk func(name string, v reflect.Value)
	walk = func(name string, v reflect.Value) {
		if counter, ok := v.Interface().(*tcpip.StatCounter); ok && counter.Value() != 0 {
			values[name] = counter.Value()
		} else if v.Kind() == reflect.Struct {
			for i := range v.NumField() {
				walk(name+"."+v.Type().Field(i).Name, v.Field(i))
			}
		}
	}
	walk("", reflect.ValueOf(stats))
	return values
}

func drain(ep tcpip.Endpoint) (payloads []string) {
	for {
		var b bytes.Buffer
		if _, err := ep.Read(&b, tcpip.ReadOptions{}); err != nil {
			return payloads
		}
		payloads = append(payloads, b.String())
	}
}

func udpAddr(name, zone string) *net.UDPAddr {
	return &net.UDPAddr{IP: ip(name).AsSlice(), Port: port, Zone: zone}
}
