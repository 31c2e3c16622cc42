// Package packet reads netstack's packets where they lie. Netstack's own accessors
// allocate, or copy the bytes that a packet's clones share.
package packet

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Span returns those of a packet's bytes that lie in one piece from a position on, where
// zero is the start of its first header. Past the end it returns none.
func Span(pkt *stack.PacketBuffer, at int) []byte {
	views, skip := pkt.AsViewList()
	for v, at := views.Front(), at+skip; v != nil; v, at = v.Next(), at-v.Size() {
		if at < v.Size() {
			return v.AsSlice()[at:]
		}
	}
	return nil
}

// ICMP returns the ICMPv6 message that follows the IPv6 header or its hop-by-hop options.
func ICMP(ip header.IPv6) (_ header.ICMPv6, ok bool) {
	next, rest := ip.NextHeader(), ip.Payload()
	if next == uint8(header.IPv6HopByHopOptionsExtHdrIdentifier) && len(rest) >= 2 {
		next, rest = rest[0], rest[min(8+8*int(rest[1]), len(rest)):]
	}
	return rest, next == uint8(header.ICMPv6ProtocolNumber)
}
