package router

import (
	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// group is a multicast address record (§7.2).
type group struct {
	// Timer runs out no later than any other timer of the group. Reports only
	// push those back and leave this one alone, which makes a refresh cheap.
	sched.Timer

	address  addr.Addr
	reporter addr.Addr
	sources  *addr.Map[source]
	hosts    *hosts // nil without explicit tracking

	filterUntil    sched.Time // the Filter Timer, in EXCLUDE mode
	olderHostUntil sched.Time // the Older Version Host Present timer (§8.3.2)
	change         int32      // its place in the router's list of changes, plus one
	mode           filter.Mode
	asked          bool // Q(MA) went out since the Filter Timer was last raised
}

// source is a source record. One that is not blocked is in the Include List
// or the Requested List, as the group's mode has it.
type source struct {
	until   sched.Time
	blocked bool // in the Exclude List, with no timer
	listed  bool // by the record in hand
	named   bool // a listener has asked for this very source
	spared  bool // §7.4 would have deleted it; see keepOnly
}

// Wants reports whether traffic from src to the group should be forwarded to
// the link (§7.3).
func (r *Router) Wants(src, groupAddr addr.Addr) bool {
	g := r.groups.Value(groupAddr)
	if g == nil {
		return false
	}
	if s := g.sources.Get(src); s != nil {
		return !s.blocked
	}
	return g.mode == filter.Exclude
}

// addSource returns the group's record for src. It makes one like init if there
// is none, and returns nil if a limit forbids that.
func (r *Router) addSource(g *group, src addr.Addr, init source) *source {
	if s := g.sources.Get(src); s != nil {
		return s
	}
	if g.sources.Len() >= r.config.MaxSources || r.sources >= r.config.MaxSourcesTotal {
		r.stats.SourceLimit++
		return nil
	}
	if !r.affords(usage{sources: 1}, usage{}) {
		return nil
	}
	if g.sources == nil {
		g.sources = new(addr.Map[source])
	}
	s, _ := g.sources.Put(src)
	*s = init
	r.sources++
	r.noteSource(g, src, g.mode == filter.Include || s.blocked)
	if !s.blocked {
		r.timers.Lower(g, s.until)
	}
	return s
}

func (r *Router) deleteSources(g *group, del func(addr.Addr, *source) bool) {
	g.sources.DeleteFunc(func(src addr.Addr, s *source) bool {
		if !del(src, s) {
			return false
		}
		r.sources--
		r.noteSource(g, src, g.mode == filter.Include || s.blocked)
		return true
	})
}

func (r *Router) lowerSourceTimer(g *group, s *source, by sched.Time) {
	if !s.blocked && s.until > by {
		s.until = by
		r.timers.Lower(g, by)
	}
}

func (r *Router) lowerFilterTimer(g *group, by sched.Time) {
	if g.mode == filter.Exclude && g.filterUntil > by {
		g.filterUntil = by
		r.timers.Lower(g, by)
	}
}

// settle finishes work on a group: it acts on timers that have run out, and drops
// the record if it is empty. It reports whether the record remains.
func (r *Router) settle(now sched.Time, g *group) bool {
	if g.At() <= now {
		r.expire(now, g)
	}
	if g.mode == filter.Exclude || g.sources.Len() > 0 {
		return true
	}
	if g.hosts != nil {
		r.tracked -= g.hosts.size
	}
	r.timers.Set(g, sched.Never)
	r.groups.Delete(g.address)
	return false
}

func (r *Router) expire(now sched.Time, g *group) {
	next := sched.Never
	if g.mode == filter.Exclude {
		if next = g.filterUntil; next <= now {
			// §7.5: no listener is left in EXCLUDE mode, so the Requested List becomes
			// the Include List.
			g.mode, next = filter.Include, sched.Never
			r.noteMode(g)
		}
	}
	r.deleteSources(g, func(src addr.Addr, s *source) bool {
		switch {
		case s.blocked:
		case s.until > now:
			if next = min(next, s.until); g.mode == filter.Include && !s.named {
				s.named = true
				r.noteSource(g, src, true)
			}
		case s.spared || g.mode == filter.Include:
			return true
		default: // §7.3: in EXCLUDE mode the record stays, to block the source.
			*s = source{blocked: true}
			r.noteSource(g, src, true)
		}
		return s.blocked && g.mode == filter.Include
	})
	r.timers.Set(g, min(next, r.expireHosts(now, g)))
}
