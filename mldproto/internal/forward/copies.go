package forward

import (
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// copies is a batch on its way to one link. A NIC writes only one packet at a time, so each
// packet has the batch as its Owner. A NIC of package stack knows it by its Gather method, and
// hands the packets back to be written together. Any other just writes them.
type copies struct {
	link    stack.LinkWriter
	packets stack.PacketBufferList

	// With a shortcut, the packets are these instead.
	shortcut *shortcut
	bytes    [][2][]byte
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

func (c *copies) len() int { return c.packets.Len() + len(c.bytes) }

// size returns the length of one IPv6 packet.
func (c *copies) size(i int) int {
	if c.shortcut != nil {
		return len(c.bytes[i][0]) + len(c.bytes[i][1])
	}
	pkt := c.packets.AsSlice()[i]
	return len(pkt.NetworkHeader().Slice()) + pkt.Data().Size()
}

func (c *copies) writeAll() (int, tcpip.Error) {
	switch {
	case c.len() == 0:
		return 0, nil
	case c.shortcut != nil:
		return c.shortcut.link.WriteMulticast(c.bytes)
	}
	return c.link.WritePackets(c.packets)
}

func (c *copies) writeOne(i int) (err tcpip.Error) {
	if c.shortcut != nil {
		_, err = c.shortcut.link.WriteMulticast(c.bytes[i : i+1])
		return err
	}
	var one stack.PacketBufferList
	one.PushBack(c.packets.AsSlice()[i])
	_, err = c.link.WritePackets(one)
	return err
}

func (c *copies) release() {
	c.packets.Reset()
	c.link, c.shortcut, c.bytes = nil, nil, c.bytes[:0]
	copiesPool.Put(c)
}
