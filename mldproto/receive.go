package mldproto

import (
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

var messagePool = sync.Pool{New: func() any { return new(wire.Message) }}

// receive handles pkt if it is an MLD message, and reports whether it was.
func (e *endpoint) receive(pkt *stack.PacketBuffer) bool {
	packet, _ := pkt.Data().PullUp(pkt.Data().Size())
	m, _ := messagePool.Get().(*wire.Message)
	defer messagePool.Put(m)
	verdict := m.Parse(packet)
	if verdict == wire.NotMLD {
		return false
	}
	// Netstack would count a frame's trailer into the checksum.
	pkt.Data().CapLength(header.IPv6MinimumSize + int(header.IPv6(packet).PayloadLength()))

	var w warning
	var ours bool
	e.update(func(now sched.Time) {
		// §5.1.15: a message counts for us if it is sent to any address of ours.
		_, ours = e.unicast[m.Dst]
		ours = ours || e.table.Has(m.Dst)
		w = e.receiveLocked(now, m, verdict, ours)
	})
	e.warn(w)
	if verdict == wire.Valid && ours {
		e.showNetstack(pkt, m.Type, wire.BodySize(packet))
	} else {
		e.innerEndpoint.HandlePacket(pkt)
	}
	return true
}

func (e *endpoint) receiveLocked(now sched.Time, m *wire.Message, verdict wire.Verdict, ours bool) warning {
	if verdict != wire.Valid {
		return e.dropLocked(now, m, verdictReasons[verdict])
	}
	overheard := e.router != nil && m.Dst.IsMulticast() // A router hears every group.
	forListener, forRouter := ours && e.listenerTakesLocked(m), (ours || overheard) && e.router.takes(m)
	switch {
	case !ours && !overheard && m.Type.IsQuery():
		return e.dropLocked(now, m, DropNotForUs)
	case !e.knowsVersionLocked(m):
		return e.dropLocked(now, m, DropVersion)
	}

	e.countLocked(EventReceived, m)
	if forRouter {
		e.router.handleLocked(now, m)
	}
	if forListener {
		e.hearLocked(now, m)
	}
	return e.versionWarningLocked(m)
}

// listenerTakesLocked applies the option to refuse MLDv1 (RFC 9777 §8.2.1).
func (e *endpoint) listenerTakesLocked(m *wire.Message) bool {
	return !m.Type.IsV1() || e.protocol.options.Version != MLDv2 || e.listener.IsV1Forced()
}

// knowsVersionLocked reports whether the role that m is meant for takes
// messages of its version.
func (e *endpoint) knowsVersionLocked(m *wire.Message) bool {
	if e.router != nil && !m.Type.IsQuery() {
		return e.router.takes(m) || m.Type == wire.ReportV1 && e.listener.IsV1()
	}
	return e.listenerTakesLocked(m) || e.router.takes(m)
}

// hearLocked gives the listener a message from the link or from our own router.
func (e *endpoint) hearLocked(now sched.Time, m *wire.Message) {
	switch {
	case m.Type.IsQuery():
		e.lastQuerier = sighting{at: now, address: m.Src, version: versionIf(m.Type.IsV1())}
		e.listener.HandleQuery(now, m)
	case m.Type == wire.ReportV1:
		e.listener.HandleReportV1(now, m.Group)
	}
}

func (e *endpoint) dropLocked(now sched.Time, m *wire.Message, reason DropReason) warning {
	e.counters.Dropped[reason]++
	if e.watchedLocked() {
		e.emitLocked(Event{Kind: EventDropped, Message: exportMessage(m), Reason: reason})
	}
	// Hosts report from :: whenever they start, and hubs repeat everything. But a
	// querier that we refuse means that our groups will time out.
	if !m.Type.IsQuery() || reason == DropNotForUs {
		return warning{}
	}
	e.lastRejected = sighting{at: now, address: m.Src, version: versionIf(m.Type.IsV1()), reason: reason}
	return warning{kind: warnQueryDropped, from: m.Src, reason: reason}
}

func (e *endpoint) versionWarningLocked(m *wire.Message) warning {
	w := warning{from: m.Src}
	switch v1Query := m.Type == wire.QueryV1; {
	case e.router != nil && e.router.version == MLDv1 && m.Type == wire.QueryV2: // §8.3.1
		w.kind = warnNewerRouter
	case e.router != nil && e.router.version != MLDv1 && v1Query && m.IsGeneralQuery(): // §8.3.1
		w.kind = warnOlderRouter
	case v1Query && e.protocol.options.StrictSSM && (m.IsGeneralQuery() || e.protocol.isSSM(m.Group)): // RFC 4604 §2.2.3, §2.2.5
		w.kind = warnOlderQuerierSSM
	case v1Query && m.IsGeneralQuery() && e.listener.IsV1() && !e.listener.IsV1Forced():
		w.kind = warnOlderQuerier
	}
	return w
}
