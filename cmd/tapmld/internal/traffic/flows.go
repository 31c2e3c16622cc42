package traffic

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

// Meter is a link that counts the flows arriving on it, wanted or not. A datagram
// costs it one lock, which is the link's own, and one reading of the clock.
type Meter struct {
	wrapper
	budget  *FlowBudget
	size    atomic.Int64 // of flows, for the budget to read
	evicted atomic.Uint64

	mu     sync.Mutex
	flows  map[flowKey]*flowCount // nil once the meter is closed
	peak   int                    // the most that this map has held
	recent *flowCount             // spares a burst the map
}

type flowKey struct {
	source, group [16]byte
	port          uint16
}

// NewMeter wraps link. If the budget has no room for a new flow, that replaces an idle one.
func NewMeter(link stack.LinkEndpoint, budget *FlowBudget) *Meter {
	m := &Meter{budget: budget, flows: map[flowKey]*flowCount{}}
	m.wrapper = wrapper{link, m.count}
	budget.add(m)
	return m
}

// Close implements stack.LinkEndpoint. It leaves the room of its flows to other meters.
func (m *Meter) Close() {
	m.LinkEndpoint.Close()
	m.budget.remove(m)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.budget.refund(len(m.flows))
	m.flows, m.recent = nil, nil
	m.size.Store(0)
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
	if m.recent == nil || m.recent.key != key {
		m.recent = m.flows[key]
	}
	if m.recent == nil {
		m.mu.Unlock() // The room may come from another meter, under its lock.
		claimed := m.budget.claim(m)
		m.mu.Lock()
		m.recent = m.beginLocked(key, claimed)
	}
	if f := m.recent; f != nil {
		f.add(m.budget.now(), max(0, int(udp.Length())-header.UDPMinimumSize))
		f.rtp.Add(udp.Payload())
		f.hopLimit = header.IPv6(ip).HopLimit()
	}
}

// beginLocked returns the count for a new flow, or nil if there is no room at all.
func (m *Meter) beginLocked(key flowKey, claimed bool) *flowCount {
	f := m.flows[key]
	switch {
	case f != nil || m.flows == nil: // Another goroutine has come between.
		if claimed {
			m.budget.refund(1)
		}
		return f
	case claimed:
		f = new(flowCount)
		m.peak = max(m.peak, int(m.size.Add(1)))
	default:
		m.evicted.Add(1)
		if f = m.idlestLocked(); f == nil {
			return nil
		}
		delete(m.flows, f.key)
	}
	start := reading{at: m.budget.now()}
	*f = flowCount{key: key, Rate: Rate{start, start, start}}
	m.flows[key] = f
	return f
}

// idlestLocked returns the flow that is missed least of a few, or nil. A map yields them at
// random.
func (m *Meter) idlestLocked() (idlest *flowCount) {
	now, seen := m.budget.now(), 0
	for _, f := range m.flows {
		if idlest == nil || f.yieldsTo(idlest, now) {
			idlest = f
		}
		if seen++; seen == 8 {
			break
		}
	}
	return idlest
}

// yield drops a flow for the sake of another meter, and reports whether it has.
func (m *Meter) yield(evenRunning bool) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.idlestLocked()
	if f == nil || !evenRunning && f.isRunning(m.budget.now()) {
		return false
	}
	delete(m.flows, f.key)
	m.recent = nil
	m.size.Add(-1)
	m.evicted.Add(1)
	if len(m.flows) < m.peak/4 { // A map never shrinks.
		m.flows, m.peak = maps.Collect(maps.All(m.flows)), len(m.flows)
	}
	return true
}

// Flows returns the flows, sorted. It leaves it to the caller to say who wants them.
func (m *Meter) Flows() []control.Flow {
	flows := make([]control.Flow, 0, m.size.Load())
	m.mu.Lock()
	now := m.budget.now()
	for _, f := range m.flows {
		flows = append(flows, f.export(now))
	}
	m.mu.Unlock()
	slices.SortFunc(flows, control.Flow.Compare)
	return flows
}

// Evicted returns how many flows were forgotten to make room for others, or found none.
func (m *Meter) Evicted() uint64 { return m.evicted.Load() }

// A flow that has paused for this long has no rate, and starts afresh.
const ratePause = 2 * RatePeriod

type flowCount struct {
	key flowKey
	Rate
	rtp      rtpTracker
	hopLimit uint8 // of the latest datagram
}

func (f *flowCount) isRunning(now time.Duration) bool {
	return f.latest.packets > 1 && now-f.latest.at < ratePause
}

// yieldsTo reports whether f is to be forgotten before other.
func (f *flowCount) yieldsTo(other *flowCount, now time.Duration) bool {
	if running := other.isRunning(now); running != f.isRunning(now) {
		return running
	}
	return f.latest.at < other.latest.at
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
		Packets: f.latest.packets, Bytes: f.latest.bytes, Idle: control.InSeconds(idle), HopLimit: f.hopLimit,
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
