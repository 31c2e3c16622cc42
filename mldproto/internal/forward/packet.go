package forward

import (
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/forward/queue"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// item is a packet on its way to any number of links.
type item = queue.Item[packet]

// itemOverhead is about what an item takes beside its packet's buffer.
const itemOverhead = 256

// packet is what all copies of a packet share. Nothing in it changes on the way,
// but for answered.
type packet struct {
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
	link *Link
	mac  [header.EthernetAddressSize]byte
}

var itemPool = sync.Pool{New: func() any { return new(item) }}

// newItem owns whole. It lowers the hop limit of a packet that is routed.
func newItem(facts *proxy.Packet, whole *buffer.View, from origin) *item {
	whole.CapLength(facts.Size)
	it := wrapPacket(whole)
	p := &it.Value
	if ip := header.IPv6(p.header[:]); !facts.Reflected {
		ip.SetHopLimit(facts.HopLimit - 1)
	}
	if p.from = from; facts.Kind == proxy.ICMPError {
		p.from = origin{}
	}
	// A stream's items are reused for the same group, which spares an allocation.
	if mac := [...]byte{0x33, 0x33, facts.Group[12], facts.Group[13], facts.Group[14], facts.Group[15]}; string(p.to) != string(mac[:]) {
		p.to = tcpip.LinkAddress(mac[:])
	}
	return it
}

// wrapPacket owns whole, and leaves the item's addresses to its caller.
func wrapPacket(whole *buffer.View) *item {
	it, _ := itemPool.Get().(*item)
	p := &it.Value
	p.header, p.payload = [header.IPv6MinimumSize]byte(whole.AsSlice()), whole
	it.Size = whole.Capacity() + itemOverhead
	whole.TrimFront(header.IPv6MinimumSize)
	return it
}

func freeItem(it *item) {
	p := &it.Value
	if p.route != nil {
		p.route.Release()
	}
	if p.whole != nil {
		p.whole.DecRef()
	} else {
		p.payload.Release()
	}
	p.payload, p.from, p.whole, p.route = nil, origin{}, nil, nil
	p.answered.Store(false)
	itemPool.Put(it)
}

func (p *packet) size() int { return len(p.header) + p.payload.Size() }

// copy returns a copy with room for a link's header. It has headers of its own,
// which a link may write to, and shares the payload.
func (p *packet) copy(linkHeader int) *stack.PacketBuffer {
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{
		ReserveHeaderBytes: linkHeader + len(p.header),
		Payload:            buffer.MakeWithView(p.payload.Clone()),
		IsForwardedPacket:  true,
	})
	copy(pkt.NetworkHeader().Push(len(p.header)), p.header[:])
	pkt.NetworkProtocolNumber = header.IPv6ProtocolNumber
	return pkt
}
