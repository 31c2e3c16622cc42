package netstack

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// ipHeader is at least the fixed part of an IPv6 header.
type ipHeader []byte

func (h ipHeader) next() byte             { return h[header.IPv6NextHeaderOffset] }
func (h ipHeader) isMulticast() bool      { return h[24] == 0xff }
func (h ipHeader) source() addr.Addr      { return addr.Addr(h[8:]) }
func (h ipHeader) destination() addr.Addr { return addr.Addr(h[24:]) }

// peek returns the IPv6 header of a packet that is not parsed yet, or nil. Every
// packet pays for it, so it spares PullUp where it can.
func peek(pkt *stack.PacketBuffer) ipHeader {
	views, offset := pkt.AsViewList()
	if first, start := views.Front().AsSlice(), offset+pkt.HeaderSize(); len(first) >= start+header.IPv6MinimumSize {
		return first[start:]
	}
	fixed, _ := pkt.Data().PullUp(header.IPv6MinimumSize)
	return fixed
}
