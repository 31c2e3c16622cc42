package router

import (
	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Explicit tracking (Appendix A.2) keeps each host's filter beside the table.
// Where the table says to ask whether anyone still wants something, and the
// filters say that nobody does, it is pruned at once. A filter errs towards
// wanting, which only costs the usual wait.

// MaxTrackedPerGroup bounds the hosts and sources tracked for one group, and so
// the work that one record can cause.
const MaxTrackedPerGroup = 4096

type hosts struct {
	byAddress addr.Map[host]
	size      int        // hosts and their sources
	sweepAt   sched.Time // no later than the first host expires

	// A source is wanted by excluders + votes[source] hosts. Each host that lists it
	// votes one up in INCLUDE mode, and one down in EXCLUDE mode.
	excluders int
	votes     addr.Map[int]

	// partialUntil is when a listener that is not in byAddress may be gone: one
	// that speaks MLDv1, or one for which there was no room.
	partialUntil sched.Time
}

type host struct {
	sources addr.Map[bool] // the value marks those in the record in hand
	until   sched.Time
	mode    filter.Mode
}

// complete reports whether every listener of the group is tracked.
func (hs *hosts) complete(now sched.Time) bool { return hs != nil && hs.partialUntil <= now }

// pruneSource ends a source's timer if no host wants the source.
func (r *Router) pruneSource(now sched.Time, g *group, src addr.Addr, s *source) {
	if !g.hosts.complete(now) {
		return
	}
	wanting := g.hosts.excluders
	if votes := g.hosts.votes.Get(src); votes != nil {
		wanting += *votes
	}
	if wanting == 0 {
		r.lowerSourceTimer(g, s, now)
	}
}

// pruneGroup ends the Filter Timer if no host is in EXCLUDE mode.
func (r *Router) pruneGroup(now sched.Time, g *group) {
	if !g.hosts.complete(now) || g.hosts.excluders > 0 {
		return
	}
	// A TO_EX has emptied the Requested List, and there is no time for the others to
	// fill it again by answering.
	for src := range g.hosts.votes.All() {
		if r.addSource(g, src, source{until: g.filterUntil}) == nil {
			return
		}
	}
	r.lowerFilterTimer(g, now)
}

// track updates the filter of the host that sent the record.
func (r *Router) track(now sched.Time, g *group, m *wire.Message, record wire.Record) {
	if !r.config.Track {
		return
	}
	if g.hosts == nil {
		g.hosts = &hosts{sweepAt: sched.Never}
	}
	hs, until := g.hosts, now.Add(r.ListeningInterval())
	if m.Type.IsV1() { // MLDv1 hosts stay silent for one another.
		if m.Type == wire.ReportV1 {
			hs.partialUntil = until
		}
		return
	}

	r.tracked -= hs.size
	h, added := hs.byAddress.Put(m.Src)
	if h.until = until; added {
		hs.size++
	}
	hs.update(h, record)
	if !h.idle() && (hs.size > MaxTrackedPerGroup || r.tracked+hs.size > r.config.MaxTracked || !r.affords(usage{tracked: hs.size}, usage{})) {
		r.stats.TrackingLimit++
		hs.reset(h, filter.Include)
		hs.partialUntil = until
	}
	if h.idle() {
		hs.byAddress.Delete(m.Src)
		hs.size--
	}
	r.tracked += hs.size
	hs.sweepAt = min(hs.sweepAt, until)
	r.timers.Lower(g, until)
}

func (h *host) idle() bool { return h.mode == filter.Include && h.sources.Len() == 0 }

func (hs *hosts) update(h *host, record wire.Record) {
	switch {
	case record.Type.Excludes() && h.mode == filter.Include:
		hs.reset(h, filter.Exclude)
	case record.Type.Excludes():
		// Most often the list is the one that we have, and nothing is dropped.
		for _, src := range record.Sources {
			if listed := h.sources.Get(src); listed != nil {
				*listed = true
			}
		}
		hs.unlist(h, func(_ addr.Addr, listed *bool) (stale bool) {
			stale, *listed = !*listed, false
			return stale
		})
	case record.Type == wire.ToInclude && h.mode == filter.Exclude:
		// A TO_IN in INCLUDE mode only adds: it may be the rest of a split list.
		hs.reset(h, filter.Include)
	}

	wanted := !record.Type.Excludes() && record.Type != wire.Block
	for _, src := range record.Sources {
		switch list, listed := wanted == (h.mode == filter.Include), h.sources.Get(src) != nil; {
		case list && !listed:
			h.sources.Put(src)
			hs.count(h, src, 1)
		case !list && listed:
			h.sources.Delete(src)
			hs.count(h, src, -1)
		}
	}
}

// count notes that h has begun (1) or ceased (-1) to list src.
func (hs *hosts) count(h *host, src addr.Addr, step int) {
	hs.size += step
	if h.mode == filter.Exclude {
		step = -step
	}
	votes, _ := hs.votes.Put(src)
	if *votes += step; *votes == 0 {
		hs.votes.Delete(src)
	}
}

func (hs *hosts) unlist(h *host, drop func(addr.Addr, *bool) bool) {
	h.sources.DeleteFunc(func(src addr.Addr, listed *bool) bool {
		if !drop(src, listed) {
			return false
		}
		hs.count(h, src, -1)
		return true
	})
}

// reset gives h an empty list in the mode.
func (hs *hosts) reset(h *host, mode filter.Mode) {
	hs.unlist(h, func(addr.Addr, *bool) bool { return true })
	hs.excluders += int(mode) - int(h.mode)
	h.mode = mode
}

// expireHosts forgets hosts that fell silent, and sources that the table has
// let go. It returns when it is next due.
func (r *Router) expireHosts(now sched.Time, g *group) sched.Time {
	hs := g.hosts
	if hs == nil {
		return sched.Never
	} else if hs.sweepAt > now {
		return hs.sweepAt
	}
	r.tracked -= hs.size
	hs.sweepAt = sched.Never
	hs.byAddress.DeleteFunc(func(_ addr.Addr, h *host) bool {
		if h.until <= now {
			hs.reset(h, filter.Include)
		} else if h.mode == filter.Include && g.mode == filter.Include {
			hs.unlist(h, func(src addr.Addr, _ *bool) bool { return g.sources.Get(src) == nil })
		}
		if h.idle() {
			hs.size--
		} else {
			hs.sweepAt = min(hs.sweepAt, h.until)
		}
		return h.idle()
	})
	r.tracked += hs.size
	return hs.sweepAt
}

// SetTracking turns explicit tracking on or off. The listeners of the groups that the
// table has already are unknown until all have had time to report.
func (r *Router) SetTracking(now sched.Time, on bool) {
	if on == r.config.Track {
		return
	}
	r.config.Track, r.tracked = on, 0
	for _, g := range r.groups.All() {
		if (*g).hosts = nil; on {
			(*g).hosts = &hosts{sweepAt: sched.Never, partialUntil: now.Add(r.ListeningInterval())}
		}
	}
	r.refund()
}
