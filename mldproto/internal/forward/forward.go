package forward

import (
	"sync"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/forward/queue"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// This file is the way of a packet through a proxy, up to the queues:
//
//	link or own socket → route → burst → each link's queue → writer → link and own sockets
//
// It takes no lock of netstack's, and none under which protocol work runs.

// Forward implements netstack.Forwarder.
func (l *Link) Forward(ip netstack.IPHeader, pkt *stack.PacketBuffer) bool {
	if !l.Heeds(ip.Destination()) {
		return false
	}
	whole := contiguous(pkt, pkt.HeaderSize())
	p := proxy.Inspect(whole.AsSlice())
	if p.Kind != proxy.Malformed && l.NIC.IsHairpin() && l.Echoes.Claim(whole.AsSlice()[:p.Size]) {
		p.Kind = proxy.Echo
	}
	if p.Kind == proxy.Data && pkt.RXChecksumValidated {
		finishChecksum(whole) // The sender may be a netstack at the other end of a veth.
	}
	r, _ := pkt.Owner.(reader)
	l.forward(&p, whole, origin{l, previousHop(pkt)}, r)
	switch p.Kind {
	case proxy.Control, proxy.Malformed:
		return false
	default:
		return p.Kind == proxy.Echo || !l.NIC.Table.Receives(p.Group)
	}
}

// WriteOwn implements netstack.Forwarder. What a socket of this stack sends to a group is
// forwarded as if another node on the link had sent it.
func (l *Link) WriteOwn(r *stack.Route, pkt *stack.PacketBuffer) tcpip.Error {
	if to := r.RemoteAddress(); !netstack.IsGroup(&to) || !l.Heeds(to.As16()) {
		if l.answers == nil || !mayBeAnswer(pkt) {
			return l.NIC.Device.WritePacket(r, pkt)
		}
		l.answers.put(r, pkt)
		return nil
	}
	whole := contiguous(pkt, 0)
	p := proxy.Inspect(whole.AsSlice())
	if l.NIC.IsHairpin() {
		l.Echoes.Expect(whole.AsSlice(), nil)
	}
	if p.Kind == proxy.Data && !r.RequiresTXTransportChecksum() {
		finishChecksum(whole)
	}
	forwarded := l.forward(&p, whole, origin{}, nil)
	err := l.NIC.Device.WritePacket(r, pkt)
	if _, busy := err.(*tcpip.ErrWouldBlock); busy && forwarded {
		return &tcpip.ErrNoBufferSpace{} // A socket would try again, and the other links would get each try.
	}
	return err
}

// recipients is the room in which one packet's links are listed.
type recipients struct {
	links    []*Link
	queues   []*queue.Queue[packet] // of the links that have one
	unqueued []*writer              // of the others
}

var recipientsPool = sync.Pool{New: func() any { return new(recipients) }}

func (f *recipients) release() {
	clear(f.links) // They must not keep a removed link alive.
	clear(f.queues)
	clear(f.unqueued)
	f.links, f.queues, f.unqueued = f.links[:0], f.queues[:0], f.unqueued[:0]
	recipientsPool.Put(f)
}

// forward sends a packet to the links that get it, and reports whether there are
// any. It owns whole. The reader may be nil.
func (l *Link) forward(p *proxy.Packet, whole *buffer.View, from origin, r reader) bool {
	if l.isLooping(p, whole, from) {
		p.Kind = proxy.Echo
	}
	f, _ := recipientsPool.Get().(*recipients)
	if f.links = l.Route(p, f.links); len(f.links) == 0 {
		f.release()
		whole.Release()
		return false
	}
	it := newItem(p, whole, from)
	for _, to := range f.links {
		if to.out.queue != nil {
			f.queues = append(f.queues, to.out.queue)
		} else {
			f.unqueued = append(f.unqueued, to.out)
		}
	}
	// A packet waits in one place only, and its link is the cheaper: there it wakes nobody.
	limit := l.proxy.hold.limit
	if held := limit > 0 && (r == nil || !r.Linger(limit)); held || r == nil || !l.burst.add(r, it, f) {
		l.proxy.send(it, f, held && p.Kind == proxy.Data)
	}
	return true
}

// send owns the item and its recipients.
func (p *Proxy) send(it *item, to *recipients, held bool) {
	for _, out := range to.unqueued {
		out.Write([]*item{it})
	}
	switch {
	case len(to.queues) == 0:
		freeItem(it)
	case held:
		p.queues.Hold(it, to.queues)
		p.hold.arm()
	default:
		p.queues.Send(it, to.queues)
	}
	to.release()
}

func (l *Link) isLooping(p *proxy.Packet, whole *buffer.View, from origin) bool {
	if p.Kind != proxy.Data && p.Kind != proxy.ICMPError || !l.IsForwarding() {
		return false
	}
	packet, now := whole.AsSlice()[:p.Size], l.NIC.Protocol.Stack.Clock().NowMonotonic()
	if l.Reflects(p.Group) {
		return l.proxy.reflected.isLooping(packet, from.neighbour(), now)
	}
	return l.proxy.routed.isLooping(packet, from.neighbour(), now)
}

// contiguous returns a packet's bytes, from skip on, in one piece. It shares them
// if it can, unless that would keep a far larger buffer from being reused.
func contiguous(pkt *stack.PacketBuffer, skip int) *buffer.View {
	size := pkt.Size() - skip
	if b, view := netstack.Span(pkt, skip); len(b) == size && view.Capacity() <= 2*max(size, 1024) {
		shared := view.Clone()
		shared.TrimFront(view.Size() - size)
		return shared
	}
	whole := buffer.NewView(size)
	for whole.Size() < size {
		b, _ := netstack.Span(pkt, skip+whole.Size())
		_, _ = whole.Write(b) // A view grows as it needs to.
	}
	return whole
}

// previousHop returns the source of the Ethernet frame that a packet came in, or zeros.
func previousHop(pkt *stack.PacketBuffer) (mac [header.EthernetAddressSize]byte) {
	if start := pkt.HeaderSize() - header.EthernetMinimumSize; start >= 0 {
		b, _ := netstack.Span(pkt, start+header.EthernetAddressSize)
		copy(mac[:], b)
	}
	return mac
}

// finishChecksum fills in a UDP checksum that netstack has left to the link.
func finishChecksum(whole *buffer.View) {
	ip := header.IPv6(whole.AsSlice())
	udp := header.UDP(ip.Payload())
	if ip.TransportProtocol() != header.UDPProtocolNumber || len(udp) < header.UDPMinimumSize || udp.Checksum() != 0 {
		return
	}
	sum := ^netstack.IPHeader(ip).UDPSum(udp)
	if sum == 0 {
		sum = 0xffff
	}
	_, _ = whole.WriteAt([]byte{byte(sum >> 8), byte(sum)}, header.IPv6MinimumSize+6) // The view is long enough.
}
