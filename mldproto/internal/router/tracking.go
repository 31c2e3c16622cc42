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

// MaxHostsPerGroup bounds the work of one record, which may look at every host.
const MaxHostsPerGroup = 1024

type hosts struct {
	byAddress addr.Map[host]

	// partialUntil is when a listener that is not in byAddress may be gone: one
	// that speaks MLDv1, or one for which there was no room.
	partialUntil sched.Time
}

type host struct {
	sources addr.Map[bool] // the value marks those in the record in hand
	until   sched.Time
	mode    filter.Mode
}

func (h *host) cost() int { return 1 + h.sources.Len() }

// complete reports whether every listener of the group is tracked.
func (hs *hosts) complete(now sched.Time) bool { return hs != nil && hs.partialUntil <= now }

func (hs *hosts) anyExcludes() bool {
	for _, h := range hs.byAddress.All() {
		if h.mode == filter.Exclude {
			return true
		}
	}
	return false
}

func (hs *hosts) anyWants(src addr.Addr) bool {
	for _, h := range hs.byAddress.All() {
		if listed := h.sources.Get(src) != nil; listed == (h.mode == filter.Include) {
			return true
		}
	}
	return false
}

// track updates the filter of the host that sent the record.
func (r *Router) track(now sched.Time, g *group, m *wire.Message, record wire.Record) {
	if !r.config.Track {
		return
	}
	if g.hosts == nil {
		g.hosts = new(hosts)
	}
	until := now.Add(r.listeningInterval())
	if m.Type.IsV1() { // MLDv1 hosts stay silent for one another.
		if m.Type == wire.ReportV1 {
			g.hosts.partialUntil = until
		}
		return
	}

	h, added := g.hosts.byAddress.Put(m.Src)
	if !added {
		r.tracked -= h.cost()
	}
	h.update(record)
	h.until = until
	switch {
	case h.mode == filter.Include && h.sources.Len() == 0:
		g.hosts.byAddress.Delete(m.Src)
	case r.tracked+h.cost() > r.config.MaxTracked || g.hosts.byAddress.Len() > MaxHostsPerGroup:
		r.stats.TrackingLimit++
		g.hosts.byAddress.Delete(m.Src)
		g.hosts.partialUntil = until
	default:
		r.tracked += h.cost()
		r.timers.Lower(g, until)
	}
}

func (h *host) update(record wire.Record) {
	switch {
	case record.Type.Excludes():
		// Most often the list is the one that we have, and nothing is deleted.
		h.mode = filter.Exclude
		for _, src := range record.Sources {
			if listed := h.sources.Get(src); listed != nil {
				*listed = true
			}
		}
		h.sources.DeleteFunc(func(_ addr.Addr, listed *bool) (stale bool) {
			stale, *listed = !*listed, false
			return stale
		})
	case record.Type == wire.ToInclude && h.mode == filter.Exclude:
		// A TO_IN in INCLUDE mode only adds: it may be the rest of a split list.
		*h = host{}
	}
	wanted := !record.Type.Excludes() && record.Type != wire.Block
	for _, src := range record.Sources {
		if wanted == (h.mode == filter.Include) {
			h.sources.Put(src)
		} else {
			h.sources.Delete(src)
		}
	}
}

// expireHosts forgets hosts that fell silent, and sources that the table has
// let go. It returns when the next host is due.
func (r *Router) expireHosts(now sched.Time, g *group) sched.Time {
	next := sched.Never
	if g.hosts == nil {
		return next
	}
	g.hosts.byAddress.DeleteFunc(func(_ addr.Addr, h *host) bool {
		r.tracked -= h.cost()
		if h.mode == filter.Include && g.mode == filter.Include {
			h.sources.DeleteFunc(func(src addr.Addr, _ *bool) bool { return g.sources.Get(src) == nil })
		}
		if h.until <= now || h.mode == filter.Include && h.sources.Len() == 0 {
			return true
		}
		r.tracked += h.cost()
		next = min(next, h.until)
		return false
	})
	return next
}

func (r *Router) forgetHosts(g *group) {
	if g.hosts != nil {
		for _, h := range g.hosts.byAddress.All() {
			r.tracked -= h.cost()
		}
	}
}
