package netstack

import (
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/fanout"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// outlet is the way from a proxy onto one link, and to the sockets of this stack
// that are members of that link.
type outlet struct {
	nic      *NIC
	counters *proxy.Counters
	echoes   *proxy.Echoes
	queue    *fanout.Queue[transit] // nil if the link never blocks
	errors   errorLimit
	closed   atomic.Bool
}

func newOutlet(port *Port, config PortConfig) *outlet {
	o := &outlet{nic: port.NIC, counters: &port.Counters, echoes: &port.Echoes}
	if !config.NonBlocking {
		o.queue = port.proxy.queues.NewQueue(o, config.QueueBytes)
	}
	return o
}

func (o *outlet) close() {
	o.closed.Store(true)
	if o.queue != nil {
		o.queue.Close()
	}
}

// Queued returns how many packets are waiting in the link's queues or being written.
func (port *Port) Queued() int {
	n := port.messages.len() + port.answers.len()
	if port.out.queue != nil {
		n += port.out.queue.Len()
	}
	return n
}

// Drop implements fanout.Link.
func (o *outlet) Drop(packets int, closed bool) {
	if closed {
		o.counters.Drop(proxy.LinkDown, packets)
	} else {
		o.counters.Drop(proxy.QueueFull, packets)
	}
}

// Write implements fanout.Link. It asks the link about itself once for a batch.
func (o *outlet) Write(batch []*parcel) {
	link := o.nic.link.NetworkInterface
	mtu, linkHeader := int(link.MTU()), int(link.MaxHeaderLength())
	var (
		group          addr.Addr
		local          bool
		packets, bytes uint64
	)
	for _, item := range batch {
		t := &item.Value
		ip := ipHeader(t.header[:])
		switch {
		case o.closed.Load() || !link.Enabled():
			o.counters.Drop(proxy.LinkDown, 1)
			continue
		case !ip.isMulticast():
			if o.send(t, linkHeader) {
				o.counters.TooBigSent.Add(1)
			}
			continue
		case t.size() > mtu:
			o.counters.Drop(proxy.TooBig, 1)
			t.answerTooBig(mtu, o.nic)
		case o.send(t, linkHeader):
			packets, bytes = packets+1, bytes+uint64(t.size())
		}
		if ip.destination() != group {
			group, local = ip.destination(), o.nic.node.Table.Receives(ip.destination())
		}
		if local {
			o.deliver(t)
		}
	}
	o.counters.Forwarded.Add(packets)
	o.counters.ForwardedBytes.Add(bytes)
}

// send reports whether the link took the packet, and counts it if not.
func (o *outlet) send(t *transit, linkHeader int) bool {
	if o.nic.node.IsHairpin() {
		o.echoes.Expect(t.header[:], t.payload.AsSlice())
	}
	pkt := t.packet(linkHeader)
	err := o.nic.link.NetworkInterface.WritePacketToRemote(t.to, pkt)
	pkt.DecRef()
	switch err.(type) {
	case nil:
		return true
	case *tcpip.ErrNoBufferSpace, *tcpip.ErrWouldBlock:
		o.counters.Drop(proxy.QueueFull, 1)
	case *tcpip.ErrMessageTooLong:
		o.counters.Drop(proxy.TooBig, 1)
	case *tcpip.ErrClosedForSend:
		o.counters.Drop(proxy.LinkDown, 1)
	default:
		o.counters.Drop(proxy.WriteFailed, 1)
	}
	return false
}

// deliver gives netstack a packet as if it had come from the link.
func (o *outlet) deliver(t *transit) {
	out := t.packet(0)
	in := out.CloneToInbound()
	out.DecRef()
	o.nic.ip.HandlePacket(in)
	in.DecRef()
}
