package netstack

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/fanout"
)

// detourBytes bounds each detour.
const detourBytes = 512 << 10

// detour is a queue for work that would make the reader of a proxy's link wait: writing
// netstack's answers to a link that may block, and giving MLD messages to the upstream
// node while that works for other links. A nil detour takes nothing.
type detour struct {
	pool    *fanout.Pool[transit]
	queue   *fanout.Queue[transit]
	handle  func(*stack.Route, *stack.PacketBuffer)
	dropped func(packets int, closed bool)
}

func newDetour(port *Port, handle func(*stack.Route, *stack.PacketBuffer)) *detour {
	d := &detour{pool: port.proxy.queues, handle: handle, dropped: port.out.Drop}
	d.queue = d.pool.NewQueue(d, detourBytes)
	return d
}

// put keeps the packet, and its route if it has one.
func (d *detour) put(r *stack.Route, pkt *stack.PacketBuffer) {
	if r != nil {
		r.Acquire()
	}
	item, _ := parcelPool.Get().(*parcel)
	item.Value.route, item.Value.whole, item.Size = r, pkt.IncRef(), parcelOverhead+2*pkt.MemSize()
	d.pool.Send(item, []*fanout.Queue[transit]{d.queue})
}

func (d *detour) len() int {
	if d == nil {
		return 0
	}
	return d.queue.Len()
}

func (d *detour) close() {
	if d != nil {
		d.queue.Close()
	}
}

// Write implements fanout.Link.
func (d *detour) Write(batch []*parcel) {
	for _, item := range batch {
		d.handle(item.Value.route, item.Value.whole)
	}
}

// Drop implements fanout.Link.
func (d *detour) Drop(packets int, closed bool) { d.dropped(packets, closed) }

// mayBeAnswer reports whether a packet is of a kind that netstack writes while it handles
// one from the link: ICMPv6, or a TCP reset.
func mayBeAnswer(pkt *stack.PacketBuffer) bool {
	ip := ipHeader(pkt.NetworkHeader().Slice())
	if len(ip) < header.IPv6MinimumSize {
		return false
	}
	next := ip.next()
	if next == header.IPv6FragmentHeader && len(ip) > header.IPv6MinimumSize {
		next = ip[header.IPv6MinimumSize]
	}
	if tcp := header.TCP(pkt.TransportHeader().Slice()); next == byte(header.TCPProtocolNumber) && len(tcp) >= header.TCPMinimumSize {
		return tcp.Flags().Contains(header.TCPFlagRst)
	}
	return next == byte(header.ICMPv6ProtocolNumber)
}
