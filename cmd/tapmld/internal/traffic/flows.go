// Package traffic watches what crosses a link: it counts multicast datagrams by
// group and source, and captures packets to a file. It changes nothing, and
// knows nothing of filters.
package traffic

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Flow is the UDP traffic that has come from one source to one group.
type Flow struct {
	Group, Source netip.Addr
	Packets       uint64
	Bytes         uint64 // of UDP payload
	Idle          time.Duration
}

// Meter is a link that counts the flows arriving on it, wanted or not.
type Meter struct {
	stack.LinkEndpoint
	limit int
	start time.Time

	mu      sync.Mutex
	flows   map[flowKey]*flowCount
	evicted uint64
}

type flowKey struct{ source, group [16]byte }

type flowCount struct {
	packets, bytes uint64
	last           time.Duration // since start
}

// NewMeter wraps link. Past limit flows, a new one replaces one that is idle.
func NewMeter(link stack.LinkEndpoint, limit int) *Meter {
	return &Meter{LinkEndpoint: link, limit: limit, start: time.Now(), flows: map[flowKey]*flowCount{}}
}

// Attach implements stack.LinkEndpoint.
func (m *Meter) Attach(dispatcher stack.NetworkDispatcher) {
	if dispatcher != nil {
		dispatcher = meterDispatcher{dispatcher, m}
	}
	m.LinkEndpoint.Attach(dispatcher)
}

type meterDispatcher struct {
	stack.NetworkDispatcher
	meter *Meter
}

func (d meterDispatcher) DeliverNetworkPacket(protocol tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
	if b, ok := pkt.Data().PullUp(header.IPv6MinimumSize + header.UDPMinimumSize); ok && protocol == header.IPv6ProtocolNumber && b[24] == 0xff {
		if packets, bytes, ok := measure(b); ok {
			d.meter.count(flowKey{[16]byte(b[8:]), [16]byte(b[24:])}, packets, bytes)
		}
	}
	d.NetworkDispatcher.DeliverNetworkPacket(protocol, pkt)
}

// measure counts a datagram in fragments as one packet, at its first.
func measure(ip header.IPv6) (packets, bytes int, ok bool) {
	length, next := int(ip.PayloadLength()), ip.NextHeader()
	if next == header.IPv6FragmentHeader {
		fragment := header.IPv6Fragment(ip[header.IPv6MinimumSize:])
		length, next = length-header.IPv6FragmentHeaderSize, fragment.NextHeader()
		if fragment.FragmentOffset() != 0 {
			return 0, max(0, length), next == uint8(header.UDPProtocolNumber)
		}
	}
	return 1, max(0, length-header.UDPMinimumSize), next == uint8(header.UDPProtocolNumber)
}

func (m *Meter) count(key flowKey, packets, bytes int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.flows[key]
	if f == nil {
		if len(m.flows) >= m.limit {
			m.evictLocked()
		}
		f = new(flowCount)
		m.flows[key] = f
	}
	f.packets += uint64(packets)
	f.bytes += uint64(bytes)
	f.last = time.Since(m.start)
}

// evictLocked drops the longest idle of a few flows. A map yields them at random.
func (m *Meter) evictLocked() {
	var oldest flowKey
	seen := 0
	for key, f := range m.flows {
		if seen == 0 || f.last < m.flows[oldest].last {
			oldest = key
		}
		if seen++; seen == 8 {
			break
		}
	}
	delete(m.flows, oldest)
	m.evicted++
}

// Flows returns the flows, sorted, and how many have been replaced.
func (m *Meter) Flows() (flows []Flow, evicted uint64) {
	m.mu.Lock()
	now := time.Since(m.start)
	for key, f := range m.flows {
		flows = append(flows, Flow{netip.AddrFrom16(key.group), netip.AddrFrom16(key.source), f.packets, f.bytes, now - f.last})
	}
	evicted = m.evicted
	m.mu.Unlock()
	slices.SortFunc(flows, func(a, b Flow) int { return cmp.Or(a.Group.Compare(b.Group), a.Source.Compare(b.Source)) })
	return flows, evicted
}
