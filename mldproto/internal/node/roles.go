package node

import (
	"slices"
	"sync/atomic"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/listener"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// roles is the listener and the router, and decides which of them hears each
// message.
type roles struct {
	listener  *listener.Listener
	router    *Router // nil while that role is off
	addresses addresses
	table     *Table
	journal   *Journal
	hairpin   atomic.Bool

	refuseV1  bool
	strictSSM bool
	isSSM     func(addr.Addr) bool
}

// receive is [Node.Receive].
func (r *roles) receive(now sched.Time, m *wire.Message, verdict wire.Verdict) bool {
	if verdict != wire.Valid {
		r.journal.dropped(now, m, verdict)
		return false
	}
	// §5.1.15: a message is for us if it is sent to any address of ours. A router
	// hears every group.
	ours := r.addresses.has(m.Dst) || r.table.groups.Has(m.Dst)
	overheard := r.router != nil && m.Dst.IsMulticast()
	switch {
	case slices.Contains(r.addresses.usable, m.Src): // The link has handed it back.
		r.journal.dropped(now, m, wire.Own)
		r.hairpin.Store(true)
	case !ours && !overheard && m.Type.IsQuery():
		r.journal.dropped(now, m, wire.NotForUs)
	case !r.knowsVersion(m):
		r.journal.dropped(now, m, wire.WrongVersion)
	default:
		r.journal.passed(Received, m)
		if ours || overheard {
			r.router.hear(now, m)
		}
		if ours {
			r.tellListener(now, m)
		}
		r.journal.Warn(now, Warning{Kind: r.versionWarning(m), From: m.Src})
	}
	return ours
}

// echo lets each role hear what the other sends (§6).
func (r *roles) echo(now sched.Time, m *wire.Message) {
	if m.Type.IsQuery() {
		r.tellListener(now, m)
	} else if m.Src != addr.Unspecified {
		r.router.hear(now, m)
	}
}

func (r *roles) tellListener(now sched.Time, m *wire.Message) {
	switch {
	case !r.listenerTakes(m):
	case m.Type.IsQuery():
		r.journal.lastQuery = sight(now, m, wire.Valid)
		r.listener.HandleQuery(now, m)
	case m.Type == wire.ReportV1:
		r.listener.HandleReportV1(now, m.Group)
	}
}

func (r *roles) listenerTakes(m *wire.Message) bool {
	return !m.Type.IsV1() || !r.refuseV1 || r.listener.IsV1Forced()
}

// knowsVersion reports whether the role that m is meant for takes messages of
// its version.
func (r *roles) knowsVersion(m *wire.Message) bool {
	if r.router != nil && !m.Type.IsQuery() {
		return r.router.takes(m) || m.Type == wire.ReportV1 && r.listener.IsV1()
	}
	return r.listenerTakes(m) || r.router.takes(m)
}

func (r *roles) versionWarning(m *wire.Message) WarningKind {
	switch v1Query := m.Type == wire.QueryV1; {
	case r.router != nil && r.router.onlyV1 && m.Type == wire.QueryV2: // §8.3.1
		return warnNewerRouter
	case r.router != nil && !r.router.onlyV1 && v1Query && m.IsGeneralQuery(): // §8.3.1
		return warnOlderRouter
	case v1Query && r.strictSSM && (m.IsGeneralQuery() || r.isSSM(m.Group)): // RFC 4604 §2.2.3, §2.2.5
		return warnOlderQuerierSSM
	case v1Query && m.IsGeneralQuery() && r.listener.IsV1() && !r.listener.IsV1Forced():
		return warnOlderQuerier
	default:
		return noWarning
	}
}
