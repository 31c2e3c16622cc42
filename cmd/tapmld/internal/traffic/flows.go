package traffic

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

// Meter is a link that counts the flows arriving on it, wanted or not. A datagram
// costs it one lock and one reading of the clock.
type Meter struct {
	wrapper
	limit int
	now   func() time.Duration

	mu      sync.Mutex
	flows   map[flowKey]*flowCount
	recent  *flowCount // spares a burst the map
	evicted uint64
}

type flowKey struct {
	source, group [16]byte
	port          uint16
}

// NewMeter wraps link. Past limit flows, a new one replaces one that is idle.
func NewMeter(link stack.LinkEndpoint, limit int) *Meter {
	start := time.Now()
	m := &Meter{limit: limit, now: func() time.Duration { return time.Since(start) }, flows: map[flowKey]*flowCount{}}
	m.wrapper = wrapper{link, m.count}
	return m
}

func (m *Meter) count(protocol tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
	if protocol != header.IPv6ProtocolNumber {
		return
	}
	ip := peek(pkt)
	udp := multicastUDP(ip)
	if udp == nil {
		return
	}
	key := flowKey{[16]byte(ip[8:]), [16]byte(ip[24:]), udp.DestinationPort()}
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.now()
	if m.recent == nil || m.recent.key != key {
		m.recent = m.flowLocked(key, now)
	}
	m.recent.add(now, max(0, int(udp.Length())-header.UDPMinimumSize))
	m.recent.rtp.Add(udp.Payload())
}

func (m *Meter) flowLocked(key flowKey, now time.Duration) *flowCount {
	f := m.flows[key]
	if f != nil {
		return f
	}
	if len(m.flows) < m.limit {
		f = new(flowCount)
	} else {
		f = m.evictLocked()
	}
	start := reading{at: now}
	*f = flowCount{key: key, Rate: Rate{start, start, start}}
	m.flows[key] = f
	return f
}

// evictLocked drops the longest idle of a few flows. A map yields them at random.
func (m *Meter) evictLocked() (oldest *flowCount) {
	seen := 0
	for _, f := range m.flows {
		if oldest == nil || f.latest.at < oldest.latest.at {
			oldest = f
		}
		if seen++; seen == 8 {
			break
		}
	}
	delete(m.flows, oldest.key)
	m.evicted++
	return oldest
}

// Flows returns the flows, sorted. It leaves it to the caller to say who wants them.
func (m *Meter) Flows() []control.Flow {
	m.mu.Lock()
	now := m.now()
	flows := make([]control.Flow, 0, len(m.flows))
	for _, f := range m.flows {
		flows = append(flows, f.export(now))
	}
	m.mu.Unlock()
	slices.SortFunc(flows, func(a, b control.Flow) int {
		return cmp.Or(a.Group.Compare(b.Group), a.Source.Compare(b.Source), cmp.Compare(a.Port, b.Port))
	})
	return flows
}

// Evicted returns how many flows were forgotten to make room for others.
func (m *Meter) Evicted() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.evicted
}

// A flow that has paused for this long has no rate, and starts afresh.
const ratePause = 2 * RatePeriod

type flowCount struct {
	key flowKey
	Rate
	rtp rtpTracker
}

// add counts a datagram after the reading, so that it belongs to the period that it opens.
func (f *flowCount) add(now time.Duration, bytes int) {
	paused := now-f.latest.at >= ratePause
	if f.Observe(now, f.latest.packets, f.latest.bytes); paused {
		f.older = f.newer
	}
	f.latest.packets++
	f.latest.bytes += uint64(bytes)
}

func (f *flowCount) export(now time.Duration) control.Flow {
	idle := now - f.latest.at
	flow := control.Flow{
		Group: netip.AddrFrom16(f.key.group), Source: netip.AddrFrom16(f.key.source), Port: f.key.port,
		Packets: f.latest.packets, Bytes: f.latest.bytes, Idle: control.InSeconds(idle),
	}
	if idle < ratePause {
		packets, bytes := f.PerSecond(now)
		flow.PacketRate, flow.BitRate = control.ToTenths(packets), math.Round(8*bytes)
	}
	if counts, ok := f.rtp.Counts(); ok {
		flow.RTP = &counts
	}
	return flow
}
