package listener

import (
	"math"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// span is when the first and the last Report of an answer leave. For an answer
// of one Report, both are the delay that §6.2 selects.
type span struct{ first, last sched.Time }

// generalResponse is the Interface Timer, drawn out: an answer of many Reports
// is spread over the Maximum Response Delay, as §6.3 recommends.
type generalResponse struct {
	next sched.Time // the next Report; Never if no answer is pending
	last sched.Time

	// unsent is nil until the answer starts. Then it holds the groups still to
	// report, by the length of their source list, so that each Report can be
	// filled from the longest down.
	unsent [][]addr.Addr

	// again is a further answer, to Queries that came while this one was under way.
	again *span
}

// selectDelay picks when to answer q.
func (l *Listener) selectDelay(now sched.Time, q *wire.Message) span {
	reports, window := 1, q.MaxDelay
	if q.IsGeneralQuery() {
		reports = l.mtu.MinReports(l.table.Size())
	}
	if reports > 1 {
		window -= window / 10 // Timers fire late, and the last Report must not be.
	}
	gap := window / time.Duration(reports)
	first := now.Add(l.randomDelay(gap))
	return span{first, first.Add(gap * time.Duration(reports-1))}
}

// pendingBefore reports whether every group will be reported between now and t.
func (g *generalResponse) pendingBefore(t sched.Time) bool {
	if g.again != nil {
		return g.again.last <= t
	}
	return g.next != sched.Never && g.unsent == nil && g.last <= t
}

func (g *generalResponse) schedule(now sched.Time, s span) {
	if g.unsent == nil {
		g.next, g.last = min(g.next, s.first), s.last
		return
	}
	// To start over would let repeated Queries starve the groups at the end. So
	// this answer finishes in the first half of the time, and another follows.
	g.last = min(g.last, now.Add(s.last.Sub(now)/2))
	g.next = min(g.next, s.first, g.last)
	g.again = &s
}

// addGeneralResponse adds the unsent group with the longest list that fits in
// room sources (§6.3).
func (l *Listener) addGeneralResponse(room int) bool {
	g := &l.general
	if g.unsent == nil {
		g.unsent = l.groupsByLength()
	}
	if room >= l.mtu.RecordSources() {
		room = math.MaxInt // Any list can start here, even one filed at a larger MTU.
	}
	for n := min(room, len(g.unsent)-1); n >= 0; n-- {
		if last := len(g.unsent[n]) - 1; last >= 0 {
			l.addCurrentState(g.unsent[n][last])
			g.unsent[n] = g.unsent[n][:last]
			return true
		}
	}
	return false
}

// groupsByLength files a list that is too long for one Report under the part of
// it that can share one.
func (l *Listener) groupsByLength() [][]addr.Addr {
	byLength, most := make([][]addr.Addr, 1), l.mtu.RecordSources()
	for group, n := range l.table.Groups() {
		switch {
		case !group.IsReportable():
			continue
		case n > most && l.state(group).Mode == filter.Exclude:
			n = most
		case n > most:
			n = 1 + (n-1)%most
		}
		for len(byLength) <= n {
			byLength = append(byLength, nil)
		}
		byLength[n] = append(byLength[n], group)
	}
	return byLength
}

// paceGeneral shares the time that is left among the Reports that are left.
func (l *Listener) paceGeneral(now sched.Time) {
	g := &l.general
	if g.unsent == nil || g.next > now || !l.packer.Empty() {
		return // The rest of a split list goes at once, and other groups with it.
	}
	var reports float64
	for n, groups := range g.unsent {
		reports += float64(len(groups)) / float64(max(1, l.mtu.RecordsPerReport(n)))
	}
	switch {
	case reports > 0:
		g.next = now.Add(max(0, g.last.Sub(now)) / time.Duration(math.Ceil(reports)))
	case g.again != nil:
		*g = generalResponse{next: max(now, g.again.first), last: g.again.last}
	default:
		*g = generalResponse{next: sched.Never}
	}
}
