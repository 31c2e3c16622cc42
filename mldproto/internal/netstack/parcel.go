package netstack

import (
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/fanout"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// parcel is a packet on its way to any number of links.
type parcel = fanout.Item[transit]

// parcelOverhead is about what a parcel takes beside its packet's buffer.
const parcelOverhead = 256

// transit is what all copies of a packet share. Nothing in it changes on the way,
// but for answered.
type transit struct {
	header   [header.IPv6MinimumSize]byte // as it leaves
	payload  *buffer.View                 // all that follows it
	to       tcpip.LinkAddress
	from     origin
	answered atomic.Bool // with Packet Too Big

	// On a [detour], only these are set.
	whole *stack.PacketBuffer
	route *stack.Route
}

// origin is where to send an error about a packet. The zero value is nowhere.
type origin struct {
	port *Port
	mac  [header.EthernetAddressSize]byte
}

var parcelPool = sync.Pool{New: func() any { return new(parcel) }}

// newParcel owns whole. It lowers the hop limit of a packet that is routed.
func newParcel(p *proxy.Packet, whole *buffer.View, from origin) *parcel {
	whole.CapLength(p.Size)
	item := wrapPacket(whole)
	t := &item.Value
	if ip := header.IPv6(t.header[:]); !p.IsReflected() {
		ip.SetHopLimit(p.HopLimit - 1)
	}
	if t.from = from; p.Kind == proxy.ICMPError {
		t.from = origin{}
	}
	// A stream's parcels are reused for the same group, which spares an allocation.
	if mac := [...]byte{0x33, 0x33, p.Group[12], p.Group[13], p.Group[14], p.Group[15]}; string(t.to) != string(mac[:]) {
		t.to = tcpip.LinkAddress(mac[:])
	}
	return item
}

// wrapPacket owns whole, and leaves the parcel's addresses to its caller.
func wrapPacket(whole *buffer.View) *parcel {
	item, _ := parcelPool.Get().(*parcel)
	t := &item.Value
	t.header, t.payload = [header.IPv6MinimumSize]byte(whole.AsSlice()), whole
	item.Size = whole.Capacity() + parcelOverhead
	whole.TrimFront(header.IPv6MinimumSize)
	return item
}

func freeParcel(item *parcel) {
	t := &item.Value
	if t.route != nil {
		t.route.Release()
	}
	if t.whole != nil {
		t.whole.DecRef()
	} else {
		t.payload.Release()
	}
	t.payload, t.from, t.whole, t.route = nil, origin{}, nil, nil
	t.answered.Store(false)
	parcelPool.Put(item)
}

func (t *transit) size() int { return len(t.header) + t.payload.Size() }

// packet returns a copy with room for a link's header. It has headers of its own,
// which a link may write to, and shares the payload.
func (t *transit) packet(linkHeader int) *stack.PacketBuffer {
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{
		ReserveHeaderBytes: linkHeader + len(t.header),
		Payload:            buffer.MakeWithView(t.payload.Clone()),
		IsForwardedPacket:  true,
	})
	copy(pkt.NetworkHeader().Push(len(t.header)), t.header[:])
	pkt.NetworkProtocolNumber = header.IPv6ProtocolNumber
	return pkt
}
