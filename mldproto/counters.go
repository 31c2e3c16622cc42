package mldproto

import (
	"maps"

	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// DropReason is why an MLD message was dropped.
type DropReason string

// The reasons to drop a message.
const (
	DropLength            DropReason = "length"             // cut short, or a Query of 25 to 27 octets
	DropOptions           DropReason = "options"            // extension headers that IPv6 itself refuses
	DropFragment          DropReason = "fragment"           // in a fragment
	DropChecksum          DropReason = "checksum"           // a wrong checksum
	DropHopLimit          DropReason = "hop_limit"          // a hop limit other than 1
	DropRouterAlert       DropReason = "router_alert"       // no Router Alert option for MLD
	DropSource            DropReason = "source"             // not from a link-local address
	DropUnspecifiedSource DropReason = "unspecified_source" // a Report or Done from ::, as hosts send when they start
	DropGroup             DropReason = "group"              // not a multicast group, or a General Query with sources
	DropNotForUs          DropReason = "not_for_us"         // a Query to an address that the NIC does not have
	DropVersion           DropReason = "version"            // of a version that the options rule out
)

var verdictReasons = map[wire.Verdict]DropReason{
	wire.BadLength:         DropLength,
	wire.BadOptions:        DropOptions,
	wire.Fragmented:        DropFragment,
	wire.BadChecksum:       DropChecksum,
	wire.BadHopLimit:       DropHopLimit,
	wire.NoRouterAlert:     DropRouterAlert,
	wire.BadSource:         DropSource,
	wire.UnspecifiedSource: DropUnspecifiedSource,
	wire.BadGroup:          DropGroup,
}

func noDrops() map[DropReason]uint64 {
	dropped := map[DropReason]uint64{DropNotForUs: 0, DropVersion: 0}
	for _, reason := range verdictReasons {
		dropped[reason] = 0
	}
	return dropped
}

// Counters counts what has happened on a NIC since it was made.
type Counters struct {
	// Valid messages from the link, and messages that the link took.
	QueriesReceived, ReportsReceived, DonesReceived uint64
	QueriesSent, ReportsSent, DonesSent             uint64

	// Dropped counts the other messages from the link. It has every reason as a key.
	Dropped map[DropReason]uint64

	// WriteErrors counts the writes that the link refused.
	WriteErrors uint64

	// DatagramsFiltered counts packets to a joined group from a source that no
	// socket wants.
	DatagramsFiltered uint64

	// The times that each of the [Limits] was reached.
	GroupLimit, SourceLimit, QueriedSourceLimit, AnswerRateLimit uint64

	// BacklogLimit counts leaves that were shortened or given up because the link
	// had left MaxGroups of them unsent, and at least 262,144.
	BacklogLimit uint64

	// The times that each of the [RouterLimits] was reached.
	RouterGroupLimit, RouterSourceLimit, RouterTrackingLimit uint64

	// RouterIgnoredRecords counts records of an unknown type, about an address that
	// MLD never names, or against strict SSM.
	RouterIgnoredRecords uint64
}

// Counters returns the NIC's counters.
func (i *Interface) Counters() Counters {
	e := i.endpoint
	e.mu.Lock()
	defer e.mu.Unlock()
	c := e.counters
	c.Dropped = maps.Clone(c.Dropped)
	c.DatagramsFiltered = e.filtered.Load()
	c.GroupLimit, c.SourceLimit = e.table.Stats.GroupLimit, e.table.Stats.SourceLimit
	l, r := e.listener.Stats, e.routerStats
	c.QueriedSourceLimit, c.AnswerRateLimit, c.BacklogLimit = l.QueriedSourceLimit, l.AnswerRateLimit, l.BacklogLimit
	c.RouterGroupLimit, c.RouterSourceLimit, c.RouterTrackingLimit = r.GroupLimit, r.SourceLimit, r.TrackingLimit
	c.RouterIgnoredRecords = r.IgnoredRecords
	return c
}

// countLocked counts a message that was sent or received, and tells watchers.
func (e *endpoint) countLocked(kind EventKind, m *wire.Message) {
	c := &e.counters
	queries, reports, dones := &c.QueriesReceived, &c.ReportsReceived, &c.DonesReceived
	if kind == EventSent {
		queries, reports, dones = &c.QueriesSent, &c.ReportsSent, &c.DonesSent
	}
	switch {
	case m.Type.IsQuery():
		*queries++
	case m.Type == wire.Done:
		*dones++
	default:
		*reports++
	}
	if e.watchedLocked() {
		e.emitLocked(Event{Kind: kind, Message: exportMessage(m)})
	}
}
