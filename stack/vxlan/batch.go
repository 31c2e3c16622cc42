package vxlan

import (
	"sync"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack/internal/packet"
)

// A batch is full with so many datagrams, or bytes. Linux cuts no message into more than 64.
const (
	batchDatagrams = 64
	batchBytes     = 128 << 10
)

// batch is datagrams for one node, back to back.
type batch struct {
	bytes []byte
	ends  []int // of each datagram
}

var batchPool = sync.Pool{New: func() any { return new(batch) }}

func batchOf(datagram []byte) *batch { return &batch{datagram, []int{len(datagram)}} }

// fill replaces the datagrams with as many of the frames as fit, which is at least one.
func (b *batch) fill(frames []*netstack.PacketBuffer, vni uint32) {
	b.bytes, b.ends = b.bytes[:0], b.ends[:0]
	for _, pkt := range frames {
		if len(b.ends) == batchDatagrams || len(b.bytes) >= batchBytes {
			return
		}
		b.bytes = appendHeader(b.bytes, vni)
		for start, end := len(b.bytes), len(b.bytes)+pkt.Size(); len(b.bytes) < end; {
			b.bytes = append(b.bytes, packet.Span(pkt, len(b.bytes)-start)...)
		}
		b.ends = append(b.ends, len(b.bytes))
	}
}

// span returns the bytes of n datagrams, from the first on.
func (b *batch) span(first, n int) []byte {
	start := 0
	if first > 0 {
		start = b.ends[first-1]
	}
	return b.bytes[start:b.ends[first+n-1]]
}
