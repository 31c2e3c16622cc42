package forward

import (
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// copies is a batch on its way through a NIC, which writes only one packet at a time. Each
// packet has it as its Owner. A NIC of package stack knows it by its Gather method, and
// hands the packets back to be written together. Any other just writes them.
type copies struct {
	link    stack.LinkWriter
	packets stack.PacketBufferList
}

var copiesPool = sync.Pool{New: func() any { return new(copies) }}

// KUID implements tcpip.PacketOwner.
func (*copies) KUID() uint32 { return 0 }

// KGID implements tcpip.PacketOwner.
func (*copies) KGID() uint32 { return 0 }

// Gather keeps a packet that is ready for link.
func (c *copies) Gather(link stack.LinkWriter, pkt *stack.PacketBuffer) {
	c.link, pkt.Owner = link, nil
	c.packets.PushBack(pkt.IncRef())
}

// write empties c into its link, and returns what that did not take. Once a packet has
// failed the rest go singly, so that none is lost for another's fault.
func (c *copies) write(w *writer) (lost total) {
	if c.link == nil {
		return lost
	}
	n, err := c.link.WritePackets(c.packets)
	for i, pkt := range c.packets.AsSlice()[n:] {
		switch {
		case i == 0 && err != nil:
			w.took(err)
		case w.closed.Load():
			w.counters.Drop(proxy.LinkDown, 1)
		case w.took(writeAlone(c.link, pkt)):
			continue
		}
		lost.packets, lost.bytes = lost.packets+1, lost.bytes+len(pkt.NetworkHeader().Slice())+pkt.Data().Size()
	}
	c.link = nil
	c.packets.Reset()
	return lost
}

func writeAlone(link stack.LinkWriter, pkt *stack.PacketBuffer) tcpip.Error {
	var one stack.PacketBufferList
	one.PushBack(pkt)
	_, err := link.WritePackets(one)
	return err
}
