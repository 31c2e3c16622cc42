// Package listener is the listener part of MLD on one interface: RFC 3810 §6
// and §8.2, and RFC 2710 §5. Bare section numbers refer to RFC 3810.
//
// It does no I/O, starts no goroutine and reads no clock. The caller tells it
// what happened and when, then calls [Listener.Poll] at [Listener.Deadline] for
// the messages to send. The listening state itself stays in a [filter.Table],
// so a listener with nothing left to send holds nothing for any group.
package listener

import (
	"cmp"
	"math"
	"math/rand/v2"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Config is a listener's settings. All are taken as given.
type Config struct {
	Robustness            int
	QueryInterval         time.Duration
	QueryResponseInterval time.Duration
	ReportIntervalV1      time.Duration // Unsolicited Report Interval, RFC 2710 §7.10
	ReportIntervalV2      time.Duration // and §9.11

	ForceV1        bool
	AlwaysSendDone bool
	IsSSM          func(addr.Addr) bool // groups whose Reports nothing suppresses

	MaxQueriedSources      int // for one group
	MaxQueriedSourcesTotal int
	MaxAnswerRate          int // Reports a second
	MaxBacklog             int // groups, and sources, that are gone but not yet reported gone

	Rand *rand.Rand
}

// Stats counts the times that a limit was reached.
type Stats struct{ QueriedSourceLimit, AnswerRateLimit, BacklogLimit uint64 }

// Listener is the state machine. It starts out stopped.
type Listener struct {
	Stats Stats

	config     Config
	table      *filter.Table
	phase      phase
	mtu        wire.MTU
	maxQueried int // sources in all groups

	// What the querier has told us (§5.1.8, §5.1.9, §8.2.1).
	robustness        int
	queryInterval     time.Duration
	olderQuerierUntil sched.Time // Never while no MLDv1 querier is present

	pending
	answersPaidUntil sched.Time // see pace.go
	scratch          []addr.Addr
}

// pending is all that waits to be sent, and so all that a change of version
// cancels.
type pending struct {
	changes   changes
	responses responses
	general   generalResponse
	v1        v1State

	packer  wire.Packer
	packing cause // why the packer's records are sent
}

type phase uint8

const (
	stopped phase = iota
	running
	withdrawing
)

// cause is the reason for a Report. One Report has one cause.
type cause uint8

const (
	noCause cause = iota
	stateChange
	specificQuery
	generalQuery
)

// New returns a listener that reports the state of table.
func New(config Config, table *filter.Table) *Listener {
	l := &Listener{config: config, table: table, mtu: wire.NewMTU(1280), maxQueried: config.MaxQueriedSourcesTotal}
	l.Stop()
	return l
}

// Start begins on a link of which nothing is known, and reports every group.
func (l *Listener) Start(now sched.Time) {
	l.Stop()
	l.phase = running
	l.Announce(now)
}

// Withdraw reports every group as left, though the table keeps them. The link
// is about to go, so retransmissions follow at once.
func (l *Listener) Withdraw(now sched.Time) {
	if l.phase != running {
		return
	}
	l.Announce(now)
	l.phase = withdrawing
	l.cancelResponses()
	l.changes.repeatAt = min(l.changes.repeatAt, now)
}

// Stop forgets everything, sent or not.
func (l *Listener) Stop() {
	l.phase = stopped
	l.robustness, l.queryInterval = l.config.Robustness, l.config.QueryInterval
	l.olderQuerierUntil = sched.Never
	l.cancelPending()
}

// Stopped reports whether the listener is neither running nor withdrawing.
func (l *Listener) Stopped() bool { return l.phase == stopped }

func (l *Listener) cancelPending() {
	l.pending = pending{changes: changes{repeatAt: sched.Never}}
	l.cancelResponses()
}

// LimitQueriedSources lowers MaxQueriedSourcesTotal, or with zero sets it back.
func (l *Listener) LimitQueriedSources(n int) {
	l.maxQueried = min(cmp.Or(n, math.MaxInt), l.config.MaxQueriedSourcesTotal)
}

// SetMTU sets the size that Reports are packed to.
func (l *Listener) SetMTU(mtu wire.MTU) { l.mtu = mtu }

// Status is the compatibility mode, and the variables in force.
type Status struct {
	V1            bool
	FallbackLeft  time.Duration // see [Listener.OlderQuerierTimeLeft]
	Robustness    int
	QueryInterval time.Duration
}

// Status returns what the listener has been told, or has learned from Queries.
func (l *Listener) Status(now sched.Time) Status {
	return Status{l.IsV1(), l.OlderQuerierTimeLeft(now), l.robustness, l.queryInterval}
}

// Deadline returns when Poll is next due, or [sched.Never].
func (l *Listener) Deadline() sched.Time {
	if !l.packer.Empty() {
		return 0
	}
	_, at := l.nextCause()
	return min(at, l.changes.repeatAt, l.olderQuerierUntil, l.v1.sweepAt)
}

// Poll puts the next message that is due in m, with no source address. It
// returns false when there is none.
func (l *Listener) Poll(now sched.Time, m *wire.Message) bool {
	defer func() { l.scratch = addr.Reuse(l.scratch) }()
	l.expireOlderQuerier(now)
	l.sweepV1(now)
	for {
		if l.packer.Empty() {
			l.changes.requeue(now)
		}
		why, at := l.nextCause()
		if at > now {
			why = noCause
		}
		switch {
		case why == noCause && l.packer.Empty():
			return false
		case l.IsV1() && l.buildV1(now, why, m), !l.IsV1() && l.buildV2(now, why, m):
			return true
		}
	}
}

// nextCause picks what has waited longest, so that neither a stream of changes
// nor a stream of Queries starves the other.
func (l *Listener) nextCause() (cause, sched.Time) {
	why, at := specificQuery, l.responses.timers.Next()
	if l.general.next < at {
		why, at = generalQuery, l.general.next
	}
	at = max(at, l.nextAnswerAllowed())
	if due := l.changes.deadline(); due <= at {
		return stateChange, due
	}
	return why, at
}

// buildV2 fills one Report, and returns false if it came out empty.
func (l *Listener) buildV2(now sched.Time, why cause, m *wire.Message) bool {
	m.Reset(wire.ReportV2, addr.Unspecified)
	if l.packer.Empty() {
		l.packing = why
	}
	for l.packer.Fill(m, l.mtu) {
		if why != l.packing || !l.addRecords(now, why, m) {
			break
		}
	}
	switch l.packing {
	case stateChange:
		l.changes.sent(now)
	case generalQuery:
		l.paceGeneral(now)
	default:
	}
	if len(m.Records) > 0 && l.packing != stateChange {
		l.payForAnswer(now)
	}
	return len(m.Records) > 0
}

// addRecords gives the packer the records of one more group, if one is due.
func (l *Listener) addRecords(now sched.Time, why cause, m *wire.Message) bool {
	switch why {
	case stateChange:
		return l.addStateChange(now)
	case specificQuery:
		return l.addSpecificResponse(now)
	default:
		return l.addGeneralResponse(l.mtu.Room(m))
	}
}

// state returns the interface state to report for group. The list is valid
// until l.scratch is used again.
func (l *Listener) state(group addr.Addr) filter.Filter {
	if l.phase == withdrawing {
		return filter.Filter{}
	}
	f := l.table.Filter(group, l.scratch)
	l.scratch = f.Sources
	return f
}

// pick returns those of sources for which state admits or blocks, as asked,
// sorted. The list is valid until l.scratch is used again.
func pick[V any](l *Listener, group addr.Addr, sources *addr.Map[V], admitted bool) []addr.Addr {
	l.scratch = l.scratch[:0]
	for source := range sources.All() {
		if admitted == (l.table.Admits(group, source) && l.phase == running) {
			l.scratch = append(l.scratch, source)
		}
	}
	addr.Sort(l.scratch)
	return l.scratch
}

// randomDelay returns a delay in the open range (0, limit), or zero if that is
// empty.
func (l *Listener) randomDelay(limit time.Duration) time.Duration {
	if limit <= 1 {
		return 0
	}
	return 1 + time.Duration(l.config.Rand.Int64N(int64(limit-1)))
}
