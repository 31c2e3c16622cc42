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

	described uint32 // how many links the file has been told of; the spool's lock guards it
}

// NewCapture writes the file's header.
func NewCapture(spool *Spool, format Format) *Capture {
	spool.Put(format.header(), nil)
	return &Capture{spool: spool, format: format}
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
	number  uint32 // in the file, from 1 up, once it has a packet there; the spool's lock guards it
}

func (l *capturedLink) WritePackets(pkts stack.PacketBufferList) (int, tcpip.Error) {
	for _, pkt := range pkts.AsSlice() {
		l.record(outbound, pkt.NetworkProtocolNumber, pkt)
	}
	return l.LinkEndpoint.WritePackets(pkts)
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
		if l.number == 0 {
			c.described++
			b, l.number = appendInterfaceBlock(b, l.name), c.described
		}
		return appendPacketBlock(b, l.number-1, way, pkt)
	})
	if !taken {
		c.missed.Add(1)
	}
}
