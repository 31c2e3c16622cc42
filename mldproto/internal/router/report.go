package router

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// HandleReport takes a valid Report of either version, or a Done (§7.4).
func (r *Router) HandleReport(now sched.Time, m *wire.Message) {
	defer r.refund()
	r.expireOtherQuerier(now)
	switch m.Type { // §8.3.2 gives MLDv1 messages their meaning.
	case wire.ReportV1:
		r.handleRecord(now, m, wire.Record{Type: wire.IsExclude, Group: m.Group})
	case wire.Done:
		r.handleRecord(now, m, wire.Record{Type: wire.ToInclude, Group: m.Group})
	default:
		for _, record := range m.Records {
			r.handleRecord(now, m, record)
		}
	}
}

func (r *Router) handleRecord(now sched.Time, m *wire.Message, record wire.Record) {
	anySource := record.Type.Excludes() || m.Type.IsV1()
	var mapped []addr.Addr
	if anySource && r.config.MappedSources != nil {
		mapped = r.config.MappedSources(record.Group)
	}
	if !record.Type.IsKnown() || !record.Group.IsReportable() ||
		anySource && mapped == nil && r.config.IsSSM(record.Group) { // RFC 4604 §3
		r.stats.IgnoredRecords++
		return
	}
	record.Sources = r.realSources(record.Sources)
	g := r.groupFor(now, record)
	if g == nil {
		return
	}
	r.track(now, g, m, record)
	if record, ok := r.translate(now, g, m.Type, bySource(record, mapped)); ok {
		g.reporter = m.Src
		r.apply(now, g, record.Type, record.Sources)
	}
	r.settle(now, g)
}

// bySource turns a record in EXCLUDE mode into one that includes those of the mapped
// sources that it does not exclude. The table then asks about these sources after a
// leave, and such hosts answer that too.
func bySource(record wire.Record, mapped []addr.Addr) wire.Record {
	if mapped == nil || !record.Type.Excludes() {
		return record
	}
	included := wire.Record{Type: wire.IsInclude, Group: record.Group}
	if record.Type == wire.ToExclude {
		included.Type = wire.ToInclude
	}
	for _, src := range mapped {
		if !slices.Contains(record.Sources, src) {
			included.Sources = append(included.Sources, src)
		}
	}
	return included
}

// realSources returns listed without the addresses that no sender can have.
func (r *Router) realSources(listed []addr.Addr) []addr.Addr {
	impossible := func(a addr.Addr) bool { return !a.IsSource() }
	if !slices.ContainsFunc(listed, impossible) {
		return listed
	}
	kept := slices.DeleteFunc(slices.Clone(listed), impossible)
	r.stats.IgnoredSources += uint64(len(listed) - len(kept))
	return kept
}

// groupFor returns the record's group. For a new one it returns INCLUDE{},
// unless the record would leave it at that or the table is full.
func (r *Router) groupFor(now sched.Time, record wire.Record) *group {
	if g := r.groups.Value(record.Group); g != nil && r.settle(now, g) {
		return g
	}
	if !record.Type.Excludes() && (record.Type == wire.Block || len(record.Sources) == 0) {
		return nil
	}
	if r.groups.Len() >= r.config.MaxGroups {
		r.stats.GroupLimit++
		return nil
	}
	if !r.affords(usage{groups: 1}, usage{}) {
		return nil
	}
	g, _ := r.groups.Put(record.Group)
	*g = &group{address: record.Group}
	return *g
}

// translate applies the group's compatibility mode (§8.3.2): while an MLDv1
// host listens, nothing may block a source.
func (r *Router) translate(now sched.Time, g *group, from wire.Type, record wire.Record) (wire.Record, bool) {
	if from == wire.ReportV1 {
		g.olderHostUntil = now.Add(r.olderHostTimeout())
	}
	if g.olderHostUntil <= now {
		return record, from != wire.Done
	}
	if record.Type == wire.ToExclude {
		record.Sources = nil
	}
	return record, record.Type != wire.Block
}

// apply is the tables of §7.4.1 and §7.4.2, by record type. In the comments the
// state is INCLUDE(A) or EXCLUDE(X,Y), and the record lists B.
func (r *Router) apply(now sched.Time, g *group, t wire.RecordType, listed []addr.Addr) {
	mali := now.Add(r.ListeningInterval())

	switch t {
	case wire.IsInclude, wire.Allow:
		r.refresh(g, listed, mali) // (B)=MALI

	case wire.ToInclude:
		r.refresh(g, listed, mali)    // (B)=MALI
		r.askUnlisted(now, g, listed) // Q(MA,A-B) or Q(MA,X-B)
		if g.mode == filter.Exclude {
			r.askGroup(now, g) // Q(MA)
		}

	case wire.Block:
		if g.mode == filter.Exclude {
			r.addNew(g, listed, source{until: g.filterUntil}) // (B-X-Y)=Filter Timer
		}
		r.askListed(now, g, listed) // Q(MA,A*B) or Q(MA,B-Y)

	case wire.IsExclude, wire.ToExclude:
		r.keepOnly(g, listed) // Delete (A-B), or (X-B) and (Y-B)
		switch {
		case g.mode == filter.Include:
			g.mode = filter.Exclude
			r.noteMode(g)
			r.addNew(g, listed, source{blocked: true}) // (B-A)=0
		case t == wire.IsExclude:
			r.addNew(g, listed, source{until: mali}) // (B-X-Y)=MALI
		default:
			r.addNew(g, listed, source{until: g.filterUntil}) // (B-X-Y)=Filter Timer
		}
		if t == wire.ToExclude {
			r.askListed(now, g, listed) // Q(MA,A*B) or Q(MA,B-Y)
		}
		g.filterUntil, g.asked = mali, false // Filter Timer=MALI
		r.timers.Lower(g, mali)
	}
}

func (r *Router) refresh(g *group, listed []addr.Addr, until sched.Time) {
	for _, src := range listed {
		fresh := source{until: until, named: true}
		if s := r.addSource(g, src, fresh); s != nil {
			if !s.named {
				r.noteSource(g, src, s.blocked)
			}
			*s = fresh
			r.timers.Lower(g, until)
		}
	}
}

func (r *Router) addNew(g *group, listed []addr.Addr, init source) {
	for _, src := range listed {
		r.addSource(g, src, init)
	}
}

// keepOnly deletes the sources that are not listed. But a proxy spares the named sources
// of an SSM group: it must go on asking for them upstream, where an any-source join
// counts for nothing (RFC 4604 §3.1). The link gets the same traffic either way.
func (r *Router) keepOnly(g *group, listed []addr.Addr) {
	spares := r.config.Proxy && g.address.IsSourceSpecific()
	g.mark(listed)
	r.deleteSources(g, func(_ addr.Addr, s *source) bool {
		kept := s.unmark()
		s.spared = !kept && spares && s.named
		return !kept && !s.spared
	})
}

func (r *Router) askListed(now sched.Time, g *group, listed []addr.Addr) {
	for _, src := range listed {
		if s := g.sources.Get(src); s != nil {
			r.askSource(now, g, src, s)
		}
	}
}

func (r *Router) askUnlisted(now sched.Time, g *group, listed []addr.Addr) {
	g.mark(listed)
	for src, s := range g.sources.All() {
		if !s.unmark() {
			r.askSource(now, g, src, s)
		}
	}
}

// mark and unmark take a set difference without building a set.
func (g *group) mark(listed []addr.Addr) {
	for _, src := range listed {
		if s := g.sources.Get(src); s != nil {
			s.listed = true
		}
	}
}

func (s *source) unmark() (was bool) {
	was, s.listed = s.listed, false
	return was
}
