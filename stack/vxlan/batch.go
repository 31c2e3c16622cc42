package vxlan

import (
	"encoding/binary"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip/header"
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

func (b *batch) isFull() bool { return len(b.ends) == batchDatagrams || len(b.bytes) >= batchBytes }

func (b *batch) addFrame(vni uint32, pkt *netstack.PacketBuffer) {
	b.bytes = appendHeader(b.bytes, vni)
	for start, end := len(b.bytes), len(b.bytes)+pkt.Size(); len(b.bytes) < end; {
		b.bytes = append(b.bytes, packet.Span(pkt, len(b.bytes)-start)...)
	}
	b.ends = append(b.ends, len(b.bytes))
}

// addMulticast frames an IPv6 packet to a group.
func (b *batch) addMulticast(vni uint32, from mac, ip header.IPv6, payload []byte) {
	to := macOf(ip.DestinationAddress())
	b.bytes = append(append(appendHeader(b.bytes, vni), to[:]...), from[:]...)
	b.bytes = binary.BigEndian.AppendUint16(b.bytes, uint16(header.IPv6ProtocolNumber))
	b.bytes = append(append(b.bytes, ip...), payload...)
	b.ends = append(b.ends, len(b.bytes))
}

// span returns the bytes of n datagrams, from the first on.
func (b *batch) span(first, n int) []byte {
	start := 0
	if first > 0 {
		start = b.ends[first-1]
	}
	return b.bytes[start:b.ends[first+n-1]]
}
