package listener

import (
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// v1State is what RFC 2710 §5 needs beyond the timers in responses. A group
// with a response is a Delaying Listener there, any other an Idle Listener.
type v1State struct {
	// suppressed holds the groups that another node reported last: those whose
	// flag is clear.
	suppressed map[addr.Addr]struct{}

	// A General Query starts a timer for every group. With many groups that takes
	// a while, so Queries that follow closely share one sweep.
	sweepAt    sched.Time
	answerBy   sched.Time
	sweptUntil sched.Time
}

// handleQueryV1 reads a Query of either version as an MLDv1 node would.
func (l *Listener) handleQueryV1(now sched.Time, q *wire.Message) {
	by := now.Add(q.LinearMaxDelay())
	if q.IsGeneralQuery() {
		l.v1.sweepAt, l.v1.answerBy = max(now, l.v1.sweptUntil), min(by, l.v1.answerBy)
		l.sweepV1(now)
	} else if l.reports(q.Group) {
		l.reportBy(now, q.Group, by)
	}
}

func (l *Listener) sweepV1(now sched.Time) {
	if l.v1.sweepAt > now {
		return
	}
	for group := range l.table.Groups() {
		if group.IsReportable() {
			l.reportBy(now, group, l.v1.answerBy)
		}
	}
	groups, _ := l.table.Size()
	l.v1.sweepAt, l.v1.answerBy = sched.Never, sched.Never
	l.v1.sweptUntil = now.Add(time.Duration(groups/1000) * time.Millisecond)
}

// reportBy starts the group's timer, or resets one that would be too late.
func (l *Listener) reportBy(now sched.Time, group addr.Addr, by sched.Time) *response {
	r := l.responses.byGroup[group]
	if r == nil {
		r = l.responses.add(group)
	}
	if by < r.At() {
		l.responses.timers.Lower(r, now.Add(l.randomDelay(by.Sub(now))))
	}
	return r
}

// HandleReportV1 takes another node's valid MLDv1 Report. In MLDv1 mode it
// stands in for our own. In MLDv2 mode it never does, though §8.2.2 allows it:
// a snooping switch would lose track of us.
func (l *Listener) HandleReportV1(now sched.Time, group addr.Addr) {
	l.expireOlderQuerier(now)
	if !l.IsV1() || l.responses.byGroup[group] == nil || l.config.IsSSM(group) { // RFC 4604 §2.2.1
		return
	}
	l.cancelResponse(group)
	if l.v1.suppressed == nil {
		l.v1.suppressed = map[addr.Addr]struct{}{}
	}
	l.v1.suppressed[group] = struct{}{}
}

// buildV1 builds the message for one due group, and returns false if there is
// none to send for it.
func (l *Listener) buildV1(now sched.Time, why cause, m *wire.Message) bool {
	if why != stateChange {
		r, _ := l.responses.timers.Due(now)
		l.responses.remove(r)
		l.payForAnswer(now)
		l.reportV1(now, r.group, r.repeats-1, m)
		return true
	}

	c := l.changes.pop()
	if c == nil {
		return false
	}
	l.changes.discard(c)
	l.changes.sent(now)
	if l.reports(c.group) {
		l.reportV1(now, c.group, l.robustness-1, m)
		return true
	}
	_, suppressed := l.v1.suppressed[c.group]
	delete(l.v1.suppressed, c.group)
	m.Reset(wire.Done, c.group)
	return !suppressed || l.config.AlwaysSendDone
}

func (l *Listener) reportV1(now sched.Time, group addr.Addr, repeats int, m *wire.Message) {
	m.Reset(wire.ReportV1, group)
	delete(l.v1.suppressed, group)
	if repeats > 0 {
		l.reportBy(now, group, now.Add(l.config.ReportIntervalV1)).repeats = repeats
	}
}
