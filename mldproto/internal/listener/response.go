package listener

import (
	"cmp"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// response is a Multicast Address Timer with its recorded sources (§6.2). In
// MLDv1 mode it is the group's report delay timer.
type response struct {
	sched.Timer
	group   addr.Addr
	sources *addr.Map[struct{}] // nil to answer with the whole state
	repeats int                 // MLDv1: unsolicited Reports still to send
}

type responses struct {
	byGroup map[addr.Addr]*response
	timers  sched.Queue[*response]
	sources int // recorded in all groups
}

// HandleQuery takes a valid Query of either version.
func (l *Listener) HandleQuery(now sched.Time, q *wire.Message) {
	if l.phase != running {
		return
	}
	l.noteQuerierVersion(now, q)
	if l.IsV1() {
		l.handleQueryV1(now, q)
		return
	}
	if q.Type == wire.QueryV2 {
		l.robustness = cmp.Or(q.Robustness, l.config.Robustness)
		l.queryInterval = cmp.Or(q.Interval, l.config.QueryInterval)
	}
	if groups, _ := l.table.Size(); q.IsGeneralQuery() && groups > 0 || l.reports(q.Group) {
		l.scheduleResponse(now, q)
	}
}

// scheduleResponse applies the first of the five rules of §6.2 that matches.
func (l *Listener) scheduleResponse(now sched.Time, q *wire.Message) {
	delay := l.selectDelay(now, q)
	r := l.responses.byGroup[q.Group]

	switch {
	case l.general.pendingBefore(delay.last):
		// 1. An answer to a General Query comes sooner, and says it all.
	case q.IsGeneralQuery():
		// 2. This one replaces any later answer to a General Query.
		l.general.schedule(now, delay)
	case r == nil:
		// 3. Nothing is pending for the group: start its timer.
		r = l.responses.add(q.Group)
		l.recordSources(r, q.Sources)
		l.responses.timers.Set(r, delay.last)
	case len(q.Sources) == 0 || r.sources == nil:
		// 4. One of the two asks about the whole group, so that is the answer.
		l.responses.clearSources(r)
		l.responses.timers.Lower(r, delay.last)
	default:
		// 5. Both ask about sources: answer for them all.
		l.recordSources(r, q.Sources)
		l.responses.timers.Lower(r, delay.last)
	}
}

// recordSources adds to r's list. Past a limit it clears the list: the whole
// state answers any question, and takes no room (§10.1).
func (l *Listener) recordSources(r *response, sources []addr.Addr) {
	if r.sources == nil && len(sources) > 0 {
		r.sources = new(addr.Map[struct{}])
	}
	for _, source := range sources {
		if !source.IsSource() {
			continue // In EXCLUDE mode, the answer would repeat it.
		}
		if _, added := r.sources.Put(source); added {
			l.responses.sources++
		}
		if r.sources.Len() > l.config.MaxQueriedSources || l.responses.sources > l.maxQueried {
			l.Stats.QueriedSourceLimit++
			l.responses.clearSources(r)
			return
		}
	}
}

// addSpecificResponse acts on the next expired Multicast Address Timer (§6.3).
func (l *Listener) addSpecificResponse(now sched.Time) bool {
	r, ok := l.responses.timers.Due(now)
	if !ok {
		return false
	}
	if r.sources == nil {
		l.addCurrentState(r.group)
	} else if wanted := pick(l, r.group, r.sources, true); len(wanted) > 0 {
		// A*B in INCLUDE(A), and B-A in EXCLUDE(A).
		l.packer.Add(wire.IsInclude, r.group, wanted)
	}
	l.responses.remove(r)
	return true
}

func (l *Listener) addCurrentState(group addr.Addr) {
	switch f := l.state(group); {
	case f.Mode == filter.Exclude:
		l.packer.Add(wire.IsExclude, group, f.Sources)
	case f.Listens():
		l.packer.Add(wire.IsInclude, group, f.Sources)
	}
}

// reports tells whether the interface has state to report for group.
func (l *Listener) reports(group addr.Addr) bool {
	return l.phase == running && group.IsReportable() && l.table.Has(group)
}

func (l *Listener) cancelResponse(group addr.Addr) {
	if r := l.responses.byGroup[group]; r != nil {
		l.responses.remove(r)
	}
}

func (l *Listener) cancelResponses() {
	l.responses = responses{}
	l.general = generalResponse{next: sched.Never}
	l.v1.sweepAt, l.v1.answerBy = sched.Never, sched.Never
}

func (rs *responses) add(group addr.Addr) *response {
	if rs.byGroup == nil {
		rs.byGroup = map[addr.Addr]*response{}
	}
	r := &response{group: group}
	rs.byGroup[group] = r
	return r
}

func (rs *responses) clearSources(r *response) {
	rs.sources -= r.sources.Len()
	r.sources = nil
}

func (rs *responses) remove(r *response) {
	rs.clearSources(r)
	rs.timers.Set(r, sched.Never)
	if delete(rs.byGroup, r.group); len(rs.byGroup) == 0 {
		rs.byGroup = nil
	}
}
