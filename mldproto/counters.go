package mldproto

import (
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// DropReason is why an MLD message was dropped.
type DropReason string

// The reasons to drop a message.
const (
	DropLength            = DropReason(wire.BadLength)         // cut short, or a Query of 25 to 27 octets
	DropOptions           = DropReason(wire.BadOptions)        // extension headers that IPv6 itself refuses
	DropFragment          = DropReason(wire.Fragmented)        // in a fragment
	DropChecksum          = DropReason(wire.BadChecksum)       // a wrong checksum
	DropHopLimit          = DropReason(wire.BadHopLimit)       // a hop limit other than 1
	DropRouterAlert       = DropReason(wire.NoRouterAlert)     // no Router Alert option for MLD
	DropSource            = DropReason(wire.BadSource)         // not from a link-local address
	DropUnspecifiedSource = DropReason(wire.UnspecifiedSource) // a Report or Done from ::, as hosts send when they start
	DropGroup             = DropReason(wire.BadGroup)          // not a multicast group, or a General Query with sources
	DropNotForUs          = DropReason(wire.NotForUs)          // a Query to an address that the NIC does not have
	DropVersion           = DropReason(wire.WrongVersion)      // of a version that the options rule out
	DropOwn               = DropReason(wire.Own)               // from an address of this NIC, as when a link hands our messages back
)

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

	// DatagramsOutOfScope counts packets that came from the link for a group of scope
	// 0 or 1, such as ff01::7. They are dropped, as no such packet may cross a link.
	DatagramsOutOfScope uint64

	// The times that each of the [Limits] was reached.
	GroupLimit, SourceLimit, QueriedSourceLimit, AnswerRateLimit uint64

	// BacklogLimit counts leaves that were shortened or given up because the link
	// had left MaxGroups of them unsent, and at least 262,144.
	BacklogLimit uint64

	// The times that each of the [RouterLimits] was reached.
	RouterGroupLimit, RouterSourceLimit, RouterTrackingLimit uint64

	// RouterMemoryLimit counts the records that a proxy's budget had no room for; see
	// [ProxyOptions.MemoryBytes].
	RouterMemoryLimit uint64

	// RouterIgnoredRecords counts records of an unknown type, about an address that
	// MLD never names, or against strict SSM.
	RouterIgnoredRecords uint64

	// RouterIgnoredSources counts sources in Reports that no sender can have: ::, and
	// multicast and IPv4-mapped addresses. The rest of such a record is kept.
	RouterIgnoredSources uint64
}

// Counters returns the NIC's counters.
func (i *Interface) Counters() Counters {
	var c node.Counters
	i.nic.Do(func(n *node.Node, _ sched.Time) { c = n.Counters() })
	dropped := map[DropReason]uint64{}
	for i, reason := range wire.Drops {
		dropped[DropReason(reason)] = c.Dropped[i]
	}
	return Counters{
		QueriesReceived: c.Received.Queries, ReportsReceived: c.Received.Reports, DonesReceived: c.Received.Dones,
		QueriesSent: c.Sent.Queries, ReportsSent: c.Sent.Reports, DonesSent: c.Sent.Dones,

		Dropped:              dropped,
		WriteErrors:          c.WriteErrors,
		DatagramsFiltered:    i.nic.Datagrams.Filtered.Load(),
		DatagramsOutOfScope:  i.nic.Datagrams.OutOfScope.Load(),
		GroupLimit:           c.Filter.GroupLimit,
		SourceLimit:          c.Filter.SourceLimit,
		QueriedSourceLimit:   c.Listener.QueriedSourceLimit,
		AnswerRateLimit:      c.Listener.AnswerRateLimit,
		BacklogLimit:         c.Listener.BacklogLimit,
		RouterGroupLimit:     c.Router.GroupLimit,
		RouterSourceLimit:    c.Router.SourceLimit,
		RouterTrackingLimit:  c.Router.TrackingLimit,
		RouterMemoryLimit:    c.Router.MemoryLimit,
		RouterIgnoredRecords: c.Router.IgnoredRecords,
		RouterIgnoredSources: c.Router.IgnoredSources,
	}
}
