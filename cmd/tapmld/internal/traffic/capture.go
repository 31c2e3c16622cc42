package traffic

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/sink"
)

// From the pcap format.
const (
	pcapMagic    = 0xa1b2c3d4 // with times in microseconds
	pcapVersion  = 4<<16 | 2  // 2.4, as two little-endian halves
	pcapSnapshot = 1 << 18    // more than any packet
	pcapRawIP    = 101
)

// Capture writes the IP packets of links in pcap format. A file that is slow or
// full costs packets of the capture, never of a link.
type Capture struct {
	spool  *sink.Spool
	missed atomic.Uint64
}

// NewCapture writes the file's header.
func NewCapture(spool *sink.Spool) *Capture {
	spool.Put(appendWords(nil, pcapMagic, pcapVersion, 0, 0, pcapSnapshot, pcapRawIP), nil)
	return &Capture{spool: spool}
}

// Missed returns how many packets the capture lacks.
func (c *Capture) Missed() uint64 { return c.missed.Load() }

// Wrap returns link with its packets captured, both ways.
func (c *Capture) Wrap(link stack.LinkEndpoint) stack.LinkEndpoint {
	return capturedLink{wrapper{link, c.record}}
}

type capturedLink struct{ wrapper }

func (l capturedLink) WritePackets(pkts stack.PacketBufferList) (int, tcpip.Error) {
	for _, pkt := range pkts.AsSlice() {
		l.observe(pkt.NetworkProtocolNumber, pkt)
	}
	return l.LinkEndpoint.WritePackets(pkts)
}

// record leaves out ARP, STP and the like, which a file of raw IP cannot hold.
func (c *Capture) record(protocol tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
	if protocol != header.IPv6ProtocolNumber && protocol != header.IPv4ProtocolNumber {
		return
	}
	taken := c.spool.Offer(func(b []byte) []byte {
		framing := len(pkt.VirtioNetHeader().Slice()) + len(pkt.LinkHeader().Slice())
		now, size := time.Now(), uint32(pkt.Size()-framing)
		b = appendWords(b, uint32(now.Unix()), uint32(now.Nanosecond()/1000), size, size)
		views, skip := pkt.AsViewList()
		skip += framing
		for view := views.Front(); view != nil; view = view.Next() {
			skipped := min(skip, view.Size())
			b, skip = append(b, view.AsSlice()[skipped:]...), skip-skipped
		}
		return b
	})
	if !taken {
		c.missed.Add(1)
	}
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.LittleEndian.AppendUint32(b, word)
	}
	return b
}
