package router

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// probe is the specific Queries still to send about one group (§7.6.3). It is
// apart from the group's record because it can outlive it: routers that do not
// track hosts need to hear the Queries for what this one has already pruned.
type probe struct {
	sched.Timer
	group addr.Addr

	whole   counter // for Q(MA)
	wholeAt sched.Time

	sources   addr.Map[counter]
	sourcesAt sched.Time
}

// counter is a retransmission counter. The timer that it stands for is lowered
// with the first Query, not before: while a busy link holds that up, nobody has
// had the chance to answer.
type counter struct {
	left  uint8
	first bool
}

type probes struct {
	byGroup addr.Map[*probe]
	timers  sched.Queue[*probe]
	sources int     // counters in all probes
	ready   []query // built, and waiting for Poll
}

// query is a specific Query of any length.
type query struct {
	group    addr.Addr
	suppress bool
	sources  []addr.Addr
}

// askGroup is the action Send Q(MA) (§7.6.3.1). A host repeats its leave, and
// the repeats merge with the Queries that are already under way.
func (r *Router) askGroup(now sched.Time, g *group) {
	if !g.asked {
		if p := r.probeFor(g, 0); p != nil {
			p.whole, p.wholeAt = counter{uint8(r.lastListenerCount()), true}, now
			r.probes.timers.Lower(p, now)
		}
	}
	r.pruneGroup(now, g)
}

// askSource is the action Send Q(MA,X) for one source in X (§7.6.3.2).
func (r *Router) askSource(now sched.Time, g *group, src addr.Addr, s *source) {
	if s.blocked {
		return
	}
	s.spared = false // If nobody answers, nobody wants it.
	if s.until > now.Add(r.lastListenerTime()) {
		if p := r.probeFor(g, 1); p != nil {
			count, added := p.sources.Put(src)
			if *count, p.sourcesAt = (counter{uint8(r.lastListenerCount()), true}), now; added {
				r.probes.sources++
			}
			r.probes.timers.Lower(p, now)
		}
	}
	r.pruneSource(now, g, src, s)
}

// probeFor returns the group's probe, with room for so many more sources. It returns
// nil if the router may not ask: it is not the querier, or its link has fallen so far
// behind that the probes are as many as the table may hold. What it cannot ask about
// keeps its timer.
func (r *Router) probeFor(g *group, sources int) *probe {
	if r.role != Querier {
		return nil
	}
	ps, more := &r.probes, usage{sources: sources}
	if ps.byGroup.Get(g.address) == nil {
		more.groups = 1
	}
	switch {
	case ps.sources >= r.config.MaxSourcesTotal+r.config.MaxSources:
		r.stats.SourceLimit++
		return nil
	case ps.byGroup.Len()+more.groups > r.config.MaxGroups:
		r.stats.GroupLimit++
		return nil
	case !r.affords(usage{}, more):
		return nil
	}
	p, added := ps.byGroup.Put(g.address)
	if added {
		*p = &probe{group: g.address, wholeAt: sched.Never, sourcesAt: sched.Never}
	}
	return *p
}

// cancelUnsent keeps only the checks whose first Query has left. That Query
// lowered every router's timers, so listeners are owed the rest.
func (ps *probes) cancelUnsent() {
	for _, group := range slices.Collect(ps.byGroup.Keys()) {
		p := ps.byGroup.Value(group)
		if p.whole.first {
			p.whole, p.wholeAt = counter{}, sched.Never
		}
		ps.sources -= p.sources.Len()
		p.sources.DeleteFunc(func(_ addr.Addr, count *counter) bool { return count.first })
		if ps.sources += p.sources.Len(); p.sources.Len() == 0 {
			p.sourcesAt = sched.Never
		}
		ps.reschedule(p)
	}
}

// reschedule sets p's timer, or forgets p if it has no Query left.
func (ps *probes) reschedule(p *probe) {
	ps.timers.Set(p, min(p.wholeAt, p.sourcesAt))
	if p.At() == sched.Never {
		ps.byGroup.Delete(p.group)
	}
}

// fire builds p's Queries that are due, and schedules the next.
func (r *Router) fire(now sched.Time, p *probe) {
	if p.wholeAt <= now {
		r.fireGroup(now, p)
	}
	if p.sourcesAt <= now {
		r.fireSources(now, p)
	}
	r.probes.reschedule(p)
	r.refund()
}

func (r *Router) fireGroup(now sched.Time, p *probe) {
	g, by := r.groups.Value(p.group), now.Add(r.lastListenerTime())
	if g != nil && p.whole.first {
		g.asked = true
		r.lowerFilterTimer(g, by)
	}
	answered := g != nil && g.mode == filter.Exclude && g.filterUntil > by
	p.whole = counter{left: p.whole.left - 1}
	p.wholeAt = r.nextProbe(now, int(p.whole.left))
	if answered && r.config.V1 {
		p.wholeAt = sched.Never // MLDv1 has no S flag: a Report ends the check.
		return
	}
	r.probes.ready = append(r.probes.ready, query{group: p.group, suppress: answered})
}

func (r *Router) fireSources(now sched.Time, p *probe) {
	var table *addr.Map[source]
	g, by := r.groups.Value(p.group), now.Add(r.lastListenerTime())
	if g != nil {
		table = g.sources
	}
	answered, open := query{group: p.group, suppress: true}, query{group: p.group}
	r.probes.sources -= p.sources.Len()
	p.sources.DeleteFunc(func(src addr.Addr, count *counter) bool {
		s := table.Get(src)
		if s != nil && count.first {
			r.lowerSourceTimer(g, s, by)
		}
		if s != nil && !s.blocked && s.until > by {
			answered.sources = append(answered.sources, src)
		} else {
			open.sources = append(open.sources, src)
		}
		*count = counter{left: count.left - 1}
		return count.left == 0
	})
	r.probes.sources += p.sources.Len()
	p.sourcesAt = r.nextProbe(now, p.sources.Len())

	for _, q := range []query{answered, open} {
		if len(q.sources) > 0 {
			addr.Sort(q.sources)
			r.probes.ready = append(r.probes.ready, q)
		}
	}
}

func (r *Router) nextProbe(now sched.Time, left int) sched.Time {
	if left == 0 {
		return sched.Never
	}
	return now.Add(r.config.LastListenerQueryInterval)
}
