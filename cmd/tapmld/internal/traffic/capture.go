package traffic

import (
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Capture writes the IP packets of links to a file. A file that is slow or full
// costs packets of the capture, never of a link.
type Capture struct {
	spool  *Spool
	format Format
	missed atomic.Uint64

	// The spool's lock guards these.
	section   int    // how many files have come before this one
	described uint32 // how many links this one has been told of
}

// NewCapture writes the file's header.
func NewCapture(spool *Spool, format Format) *Capture {
	spool.Put(format.header(), nil)
	c := &Capture{spool: spool, format: format}
	spool.OnReopen(c.begin)
	return c
}

// begin starts another file. One that is not empty can take a section of pcapng, but no
// second header of pcap.
func (c *Capture) begin(b []byte, isEmpty bool) []byte {
	c.section, c.described = c.section+1, 0
	if isEmpty || c.format == PCAPNG {
		b = append(b, c.format.header()...)
	}
	return b
}

// Missed returns how many packets the capture lacks.
func (c *Capture) Missed() uint64 { return c.missed.Load() }

// Wrap returns link with its packets captured, both ways.
func (c *Capture) Wrap(name string, link stack.LinkEndpoint) stack.LinkEndpoint {
	l := &capturedLink{capture: c, name: name}
	l.wrapper = wrapper{link, func(protocol tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) { l.record(inbound, protocol, pkt) }}
	return l
}

type capturedLink struct {
	wrapper
	capture *Capture
	name    string

	// The spool's lock guards these.
	section int    // the last in which it has had a packet
	number  uint32 // there, from 1 up
}

// WritePackets writes singly, as the packets behind one that fails may be offered again.
func (l *capturedLink) WritePackets(pkts stack.PacketBufferList) (int, tcpip.Error) {
	for i, pkt := range pkts.AsSlice() {
		l.record(outbound, pkt.NetworkProtocolNumber, pkt)
		var one stack.PacketBufferList
		one.PushBack(pkt)
		if n, err := l.LinkEndpoint.WritePackets(one); n == 0 || err != nil {
			return i, err
		}
	}
	return pkts.Len(), nil
}

// record leaves out ARP, STP and the like, which a file of raw IP cannot hold. The links of a
// pcapng file hold no IPv4 either.
func (l *capturedLink) record(way direction, protocol tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
	c := l.capture
	if protocol != header.IPv6ProtocolNumber && (protocol != header.IPv4ProtocolNumber || c.format == PCAPNG) {
		return
	}
	taken := c.spool.Offer(func(b []byte) []byte {
		if c.format == PCAP {
			return appendRecord(b, pkt)
		}
		if l.number == 0 || l.section != c.section {
			l.section = c.section
			c.described++
			b, l.number = appendInterfaceBlock(b, l.name), c.described
		}
		return appendPacketBlock(b, l.number-1, way, pkt)
	})
	if !taken {
		c.missed.Add(1)
	}
}
