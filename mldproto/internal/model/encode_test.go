package model

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// IPv6 Next Header values and ICMPv6 types.
const (
	nextHopByHop = 0
	nextUDP      = 17
	nextICMP     = 58

	typeQuery    = 130
	typeV1Report = 131
	typeDone     = 132
	typeV2Report = 143
)

var neighbor = netip.MustParseAddr("fe80::99")

// flaw is a reason to ignore a message (RFC 3810 §6.2, §8.1).
type flaw string

const (
	flawless      flaw = ""
	badHopLimit   flaw = "hop limit 2"
	noRouterAlert flaw = "no Router Alert"
	globalSource  flaw = "global source"
	badChecksum   flaw = "bad checksum"
	badLength     flaw = "26 octets"
)

type query struct {
	v1          bool
	destination netip.Addr
	group       netip.Addr // :: in a General Query
	code        uint16
	flaw        flaw

	// MLDv2 only.
	suppress bool
	qrv      int
	qqic     byte
	sources  set
}

func (q query) general() bool { return q.group.IsUnspecified() }

// maxDelay decodes the Maximum Response Code (RFC 3810 §5.1.3).
func (q query) maxDelay() time.Duration {
	ms := int(q.code)
	if !q.v1 && ms >= 0x8000 {
		ms = (ms&0xfff | 0x1000) << (ms>>12&7 + 3)
	}
	return time.Duration(ms) * time.Millisecond
}

// interval decodes the QQIC (RFC 3810 §5.1.9).
func (q query) interval() time.Duration {
	s := int(q.qqic)
	if s >= 0x80 {
		s = (s&0xf | 0x10) << (s>>4&7 + 3)
	}
	return time.Duration(s) * time.Second
}

func (q query) String() string {
	common := fmt.Sprintf("Query for %v to %v, code %d", q.group, q.destination, q.code)
	if q.v1 {
		return fmt.Sprintf("MLDv1 %s %s", common, q.flaw)
	}
	return fmt.Sprintf("MLDv2 %s, QRV %d, QQIC %d, sources %v %s", common, q.qrv, q.qqic, q.sources, q.flaw)
}

func (q query) packet() []byte {
	body := v1Body(typeQuery, q.code, q.group)
	if q.flaw == badLength {
		body = append(body, 0, 0)
	} else if !q.v1 {
		flags := byte(q.qrv)
		if q.suppress {
			flags |= 8
		}
		body = binary.BigEndian.AppendUint16(append(body, flags, q.qqic), uint16(len(q.sources)))
		for _, source := range q.sources.sorted() {
			body = append(body, source.AsSlice()...)
		}
	}
	return mldPacket(q.destination, body, q.flaw)
}

func v1Body(kind byte, code uint16, group netip.Addr) []byte {
	return append([]byte{kind, 0, 0, 0, byte(code >> 8), byte(code), 0, 0}, group.AsSlice()...)
}

func mldPacket(destination netip.Addr, body []byte, f flaw) []byte {
	source, hopLimit := neighbor, byte(1)
	options := []byte{nextICMP, 0, 5, 2, 0, 0, 1, 0}
	var damage uint16
	switch f {
	case badHopLimit:
		hopLimit = 2
	case noRouterAlert:
		options = []byte{nextICMP, 0, 1, 4, 0, 0, 0, 0}
	case globalSource:
		source = netip.MustParseAddr("2001:db8:f::99")
	case badChecksum:
		damage = 0x0100
	}
	binary.BigEndian.PutUint16(body[2:], checksum(source, destination, nextICMP, body)^damage)
	return ipv6Packet(source, destination, nextHopByHop, hopLimit, append(options, body...))
}

// udpPacket returns a datagram to the sockets' port that carries a number.
func udpPacket(source, destination netip.Addr, number uint16) []byte {
	var body []byte
	for _, field := range []uint16{port, port, 10, 0, number} {
		body = binary.BigEndian.AppendUint16(body, field)
	}
	sum := checksum(source, destination, nextUDP, body)
	if sum == 0 {
		sum = 0xffff
	}
	binary.BigEndian.PutUint16(body[6:], sum)
	return ipv6Packet(source, destination, nextUDP, 64, body)
}

func ipv6Packet(source, destination netip.Addr, next, hopLimit byte, payload []byte) []byte {
	fixed := []byte{0x60, 0, 0, 0, byte(len(payload) >> 8), byte(len(payload)), next, hopLimit}
	return slices.Concat(fixed, source.AsSlice(), destination.AsSlice(), payload)
}

// checksum is zero for a body that already holds its right checksum (RFC 8200 §8.1).
func checksum(source, destination netip.Addr, next byte, body []byte) uint16 {
	sum := len(body) + int(next)
	for i, b := range slices.Concat(source.AsSlice(), destination.AsSlice(), body) {
		sum += int(b) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
