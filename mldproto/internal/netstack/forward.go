package netstack

import (
	"sync"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/fanout"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// This file is the way of a packet through a proxy, up to its parcel:
//
//	link or own socket → port → route → parcel → each link's queue → outlet → link and own sockets
//
// It takes no lock of netstack's, and none under which protocol work runs.

// offerToProxy shows a multicast packet from the link to the NIC's proxy, if it
// has one, and reports whether this node has no further use for the packet. The
// packet and its header stay as they are.
func (nic *NIC) offerToProxy(ip ipHeader, pkt *stack.PacketBuffer) bool {
	port := nic.port.Load()
	if port == nil || !port.Heeds(ip.destination()) {
		return false
	}
	whole := contiguous(pkt, pkt.HeaderSize())
	p := proxy.Inspect(whole.AsSlice())
	if p.Kind != proxy.Malformed && nic.node.IsHairpin() && port.Echoes.Claim(whole.AsSlice()[:p.Size]) {
		p.Kind = proxy.Echo
	}
	if p.Kind == proxy.Data && pkt.RXChecksumValidated {
		finishChecksum(whole) // The sender may be a netstack at the other end of a veth.
	}
	port.forward(&p, whole, origin{port, previousHop(pkt)})
	switch p.Kind {
	case proxy.Control, proxy.Malformed:
		return false
	default:
		return p.Kind == proxy.Echo || !nic.node.Table.Receives(p.Group)
	}
}

// shareWithProxy has the NIC's proxy, if it has one, forward what a socket of this
// stack is sending to a group, as if another node on the link had sent it. It reports whether
// any other link gets the packet.
func (nic *NIC) shareWithProxy(r *stack.Route, pkt *stack.PacketBuffer) bool {
	port := nic.port.Load()
	if port == nil || !port.Heeds(r.RemoteAddress().As16()) {
		return false
	}
	whole := contiguous(pkt, 0)
	p := proxy.Inspect(whole.AsSlice())
	if nic.node.IsHairpin() {
		port.Echoes.Expect(whole.AsSlice(), nil)
	}
	if p.Kind == proxy.Data && !r.RequiresTXTransportChecksum() {
		finishChecksum(whole)
	}
	return port.forward(&p, whole, origin{})
}

// fan is the room in which one packet's links are listed.
type fan struct {
	ports  []*Port
	queues []*fanout.Queue[transit]
}

var fanPool = sync.Pool{New: func() any { return new(fan) }}

func (f *fan) release() {
	clear(f.ports) // They must not keep a removed link alive.
	clear(f.queues)
	f.ports, f.queues = f.ports[:0], f.queues[:0]
	fanPool.Put(f)
}

// forward sends a packet to the links that get it, and reports whether there are
// any. It owns whole.
func (port *Port) forward(p *proxy.Packet, whole *buffer.View, from origin) bool {
	f, _ := fanPool.Get().(*fan)
	defer f.release()
	if f.ports = port.Route(p, f.ports); len(f.ports) == 0 {
		whole.Release()
		return false
	}
	item := newParcel(p, whole, from)
	for _, to := range f.ports {
		if to.out.queue != nil {
			f.queues = append(f.queues, to.out.queue)
		} else {
			to.out.Write([]*parcel{item})
		}
	}
	if len(f.queues) > 0 {
		port.proxy.queues.Send(item, f.queues)
	} else {
		freeParcel(item)
	}
	return true
}

// contiguous returns a packet's bytes, from skip on, in one piece. It shares them
// if it can, unless that would keep a far larger buffer from being reused.
func contiguous(pkt *stack.PacketBuffer, skip int) *buffer.View {
	views, offset := pkt.AsViewList()
	size, last := pkt.Size()-skip, views.Back()
	if last.Size() >= size && last.Capacity() <= 2*max(size, 1024) {
		shared := last.Clone()
		shared.TrimFront(last.Size() - size)
		return shared
	}
	whole := buffer.NewView(size)
	skip += offset
	for v := views.Front(); v != nil; v = v.Next() {
		n := min(skip, v.Size())
		_, _ = whole.Write(v.AsSlice()[n:]) // A view grows as it needs to.
		skip -= n
	}
	return whole
}

// previousHop returns the source of the Ethernet frame that a packet came in, or
// zeros. Asking the packet for its link header would copy bytes that it shares.
func previousHop(pkt *stack.PacketBuffer) (mac [header.EthernetAddressSize]byte) {
	views, offset := pkt.AsViewList()
	first, end := views.Front().AsSlice(), offset+pkt.HeaderSize()
	if pkt.HeaderSize() >= header.EthernetMinimumSize && len(first) >= end {
		copy(mac[:], first[end-header.EthernetMinimumSize+header.EthernetAddressSize:])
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
	sum := ^ipHeader(ip).udpSum(udp)
	if sum == 0 {
		sum = 0xffff
	}
	_, _ = whole.WriteAt([]byte{byte(sum >> 8), byte(sum)}, header.IPv6MinimumSize+6) // The view is long enough.
}
