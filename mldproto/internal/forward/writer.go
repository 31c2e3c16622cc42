package forward

import (
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/forward/queue"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// writer is the way from a proxy onto one link, and to the sockets of this stack
// that are members of that link.
type writer struct {
	nic      *netstack.NIC
	counters *proxy.Counters
	echoes   *proxy.Echoes
	queue    *queue.Queue[packet] // nil if the link never blocks, and nothing is held back
	errors   errorLimit
	closed   atomic.Bool

	shortcuts *shortcuts
	shortcut  atomic.Pointer[shortcut] // nil for none
}

func newWriter(l *Link, config LinkConfig) *writer {
	w := &writer{nic: l.NIC, counters: &l.Counters, echoes: &l.Echoes, shortcuts: &l.proxy.shortcuts}
	if !config.NonBlocking || l.proxy.hold.limit > 0 {
		w.queue = l.proxy.queues.NewQueue(w, config.QueueBytes)
	}
	return w
}

func (w *writer) close() {
	w.closed.Store(true)
	if w.queue != nil {
		w.queue.Close()
	}
}

// Queued returns how many packets are waiting in the link's queues or being written.
func (l *Link) Queued() int {
	n := l.messages.len() + l.answers.len()
	if l.out.queue != nil {
		n += l.out.queue.Len()
	}
	return n
}

// Drop implements queue.Writer.
func (w *writer) Drop(packets int, closed bool) {
	if closed {
		w.counters.Drop(proxy.LinkDown, packets)
	} else {
		w.counters.Drop(proxy.QueueFull, packets)
	}
}

// Write implements queue.Writer. It asks the link about itself once for a batch.
func (w *writer) Write(batch []*item) {
	link := w.nic.Device
	mtu, linkHeader := int(link.MTU()), int(link.MaxHeaderLength())
	var (
		group addr.Addr
		local bool
		sent  total
	)
	out, _ := copiesPool.Get().(*copies)
	out.shortcut = w.shortcut.Load()
	for _, it := range batch {
		p := &it.Value
		ip := netstack.IPHeader(p.header[:])
		switch {
		case w.closed.Load() || !link.Enabled():
			w.counters.Drop(proxy.LinkDown, 1)
			continue
		case !ip.IsMulticast():
			if w.took(w.send(p, linkHeader, nil)) {
				w.counters.TooBigSent.Add(1)
			}
			continue
		case p.size() > mtu:
			w.counters.Drop(proxy.TooBig, 1)
			p.answerTooBig(mtu, w.nic)
		case w.took(w.send(p, linkHeader, out)):
			sent.packets, sent.bytes = sent.packets+1, sent.bytes+p.size()
		}
		if ip.Destination() != group {
			group, local = ip.Destination(), w.nic.Table.Receives(ip.Destination())
		}
		if local {
			w.deliver(p)
		}
	}
	lost := w.flush(out)
	sent.packets, sent.bytes = sent.packets-lost.packets, sent.bytes-lost.bytes
	if out.shortcut != nil {
		out.shortcut.count(sent.packets, sent.bytes+sent.packets*linkHeader)
	} else if link, ok := out.link.(bytesLink); ok {
		w.shortcuts.ask(w, link)
	}
	out.release()
	w.counters.Forwarded.Add(uint64(sent.packets))
	w.counters.ForwardedBytes.Add(uint64(sent.bytes))
}

type total struct{ packets, bytes int }

// flush writes what has been gathered, and returns what the link did not take. Once a packet
// has failed the rest go singly, so that none is lost for another's fault.
func (w *writer) flush(out *copies) (lost total) {
	n, err := out.writeAll()
	for i := n; i < out.len(); i++ {
		switch {
		case i == n && err != nil:
			w.took(err)
		case w.closed.Load():
			w.counters.Drop(proxy.LinkDown, 1)
		case w.took(out.writeOne(i)):
			continue
		}
		lost.packets, lost.bytes = lost.packets+1, lost.bytes+out.size(i)
	}
	return lost
}

// send gives a packet to the NIC, whose link may leave it in out, unless that is nil.
func (w *writer) send(p *packet, linkHeader int, out *copies) tcpip.Error {
	if w.nic.IsHairpin() {
		w.echoes.Expect(p.header[:], p.payload.AsSlice())
	}
	if out != nil && out.shortcut != nil {
		out.bytes = append(out.bytes, [2][]byte{p.header[:], p.payload.AsSlice()})
		return nil
	}
	pkt := p.copy(linkHeader)
	if out != nil {
		pkt.Owner = out
	}
	err := w.nic.Device.WritePacketToRemote(p.to, pkt)
	pkt.DecRef()
	return err
}

// took reports whether the link took a packet, and counts it if not.
func (w *writer) took(err tcpip.Error) bool {
	switch err.(type) {
	case nil:
		return true
	case *tcpip.ErrNoBufferSpace, *tcpip.ErrWouldBlock:
		w.counters.Drop(proxy.QueueFull, 1)
	case *tcpip.ErrMessageTooLong:
		w.counters.Drop(proxy.TooBig, 1)
	case *tcpip.ErrClosedForSend:
		w.counters.Drop(proxy.LinkDown, 1)
	default:
		w.counters.Drop(proxy.WriteFailed, 1)
	}
	return false
}

// deliver gives netstack a packet as if it had come from the link.
func (w *writer) deliver(p *packet) {
	out := p.copy(0)
	in := out.CloneToInbound()
	out.DecRef()
	w.nic.IP.HandlePacket(in)
	in.DecRef()
}
