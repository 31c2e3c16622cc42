package wire

import (
	"encoding/binary"
	"math/bits"
)

// checksum returns the ICMPv6 checksum of body, which travels under the IPv6
// header ip. Over a body that holds its right checksum, it returns zero.
//
// Netstack has the same sum, but importing it would tie the state machines,
// which import this package, to netstack.
func checksum(ip, body []byte) uint16 {
	sum := addWords(addWords(uint64(len(body))+nextICMPv6, ip[8:ipHeaderSize]), body)
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// addWords adds b to a one's-complement sum, eight octets at a time.
func addWords(sum uint64, b []byte) uint64 {
	var carry uint64
	for ; len(b) >= 8; b = b[8:] {
		sum, carry = bits.Add64(sum, binary.BigEndian.Uint64(b), carry)
	}
	var tail [8]byte
	copy(tail[:], b)
	sum, carry = bits.Add64(sum, binary.BigEndian.Uint64(tail[:]), carry)
	sum, carry = bits.Add64(sum, 0, carry)
	return sum + carry
}
