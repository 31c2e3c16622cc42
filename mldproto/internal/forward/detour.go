package forward

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/forward/queue"
)

// detourBytes bounds each detour.
const detourBytes = 512 << 10

// detour is a queue for work that would make the reader of a proxy's link wait: writing
// netstack's answers to a link that may block, and giving MLD messages to the upstream
// node while that works for other links. A nil detour takes nothing.
type detour struct {
	pool   *queue.Pool[packet]
	queue  *queue.Queue[packet]
	handle func(*stack.Route, *stack.PacketBuffer)
	out    *writer
}

func newDetour(l *Link, handle func(*stack.Route, *stack.PacketBuffer)) *detour {
	d := &detour{pool: l.proxy.queues, handle: handle, out: l.out}
	d.queue = d.pool.NewQueue(d, detourBytes)
	return d
}

// put keeps the packet, and its route if it has one.
func (d *detour) put(r *stack.Route, pkt *stack.PacketBuffer) {
	if r != nil {
		r.Acquire()
	}
	it, _ := itemPool.Get().(*item)
	it.Value.route, it.Value.whole, it.Size = r, pkt.IncRef(), itemOverhead+2*pkt.MemSize()
	d.pool.Send(it, []*queue.Queue[packet]{d.queue})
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

// Write implements queue.Writer.
func (d *detour) Write(batch []*item) {
	for _, it := range batch {
		d.handle(it.Value.route, it.Value.whole)
	}
}

// Drop implements queue.Writer.
func (d *detour) Drop(packets int, closed bool) { d.out.Drop(packets, closed) }

// Postpone implements netstack.Forwarder.
func (l *Link) Postpone(pkt *stack.PacketBuffer, busy bool) bool {
	if l.messages == nil || !busy && l.messages.len() == 0 {
		return false
	}
	own := pkt.Clone() // The link may reuse the packet.
	defer own.DecRef()
	l.messages.put(nil, own)
	return true
}

// mayBeAnswer reports whether a packet is of a kind that netstack writes while it handles
// one from the link: ICMPv6, or a TCP reset.
func mayBeAnswer(pkt *stack.PacketBuffer) bool {
	ip := header.IPv6(pkt.NetworkHeader().Slice())
	if len(ip) < header.IPv6MinimumSize {
		return false
	}
	next := ip.NextHeader()
	if next == header.IPv6FragmentHeader && len(ip) > header.IPv6MinimumSize {
		next = ip[header.IPv6MinimumSize]
	}
	if tcp := header.TCP(pkt.TransportHeader().Slice()); next == byte(header.TCPProtocolNumber) && len(tcp) >= header.TCPMinimumSize {
		return tcp.Flags().Contains(header.TCPFlagRst)
	}
	return next == byte(header.ICMPv6ProtocolNumber)
}
