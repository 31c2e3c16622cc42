package netstack

import (
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// IPHeader is at least the fixed part of an IPv6 header.
type IPHeader []byte

func (h IPHeader) next() byte { return h[header.IPv6NextHeaderOffset] }

// IsMulticast reports whether the destination is a group.
func (h IPHeader) IsMulticast() bool { return h[24] == 0xff }

// Source returns the source address.
func (h IPHeader) Source() addr.Addr { return addr.Addr(h[8:]) }

// Destination returns the destination address.
func (h IPHeader) Destination() addr.Addr { return addr.Addr(h[24:]) }

// IsGroup is header.IsV6MulticastAddress, without that call's copies of the address.
func IsGroup(a *tcpip.Address) bool {
	return a.Len() == header.IPv6AddressSize && a.AsSlice()[0] == 0xff
}

// UDPSum adds up the whole UDP datagram behind h, and its pseudo-header.
func (h IPHeader) UDPSum(u header.UDP) uint16 {
	rest := checksum.Combine(uint16(len(u)), uint16(header.UDPProtocolNumber)) // of the pseudo-header
	return checksum.Checksum(u, checksum.Checksum(h[8:header.IPv6MinimumSize], rest))
}

// Span returns those of a packet's bytes that lie in one piece from a position on, where
// zero is the start of its first header. It spares each packet the copy that netstack's
// accessors would make of bytes that are shared.
func Span(pkt *stack.PacketBuffer, at int) (b []byte, in *buffer.View) {
	views, skip := pkt.AsViewList()
	for in, at = views.Front(), at+skip; in != nil; in, at = in.Next(), at-in.Size() {
		if at < in.Size() {
			return in.AsSlice()[at:], in
		}
	}
	return nil, nil
}

// peek returns the IPv6 header of a packet that is not parsed yet, or nil.
func peek(pkt *stack.PacketBuffer) IPHeader {
	if b, _ := Span(pkt, pkt.HeaderSize()); len(b) >= header.IPv6MinimumSize {
		return b
	}
	fixed, _ := pkt.Data().PullUp(header.IPv6MinimumSize)
	return fixed
}
