package router

import (
	"iter"
	"slices"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// GroupView is a copy of one record of the table, with its lists sorted.
type GroupView struct {
	Filter   filter.Filter
	TimeLeft time.Duration // the Filter Timer, or in INCLUDE mode the last source timer
	Reporter addr.Addr
	V1       bool
	Timers   []SourceView // the Include List or the Requested List
	Hosts    []HostView
}

// SourceView is a source whose timer runs.
type SourceView struct {
	Source   addr.Addr
	TimeLeft time.Duration
}

// HostView is a tracked host.
type HostView struct {
	Host   addr.Addr
	Filter filter.Filter
}

// Groups yields the groups in the table, in no set order.
func (r *Router) Groups() iter.Seq[addr.Addr] { return r.groups.Keys() }

// Len returns how many groups the table holds.
func (r *Router) Len() int { return r.groups.Len() }

// Has reports whether the table holds the group.
func (r *Router) Has(groupAddr addr.Addr) bool { return r.groups.Value(groupAddr) != nil }

// Mode returns the group's mode, and how many source records it has.
func (r *Router) Mode(groupAddr addr.Addr) (mode filter.Mode, sources int) {
	if g := r.groups.Value(groupAddr); g != nil {
		return g.mode, g.sources.Len()
	}
	return filter.Include, 0
}

// Sources yields the sources that have a record in the group.
func (r *Router) Sources(groupAddr addr.Addr) iter.Seq[addr.Addr] {
	var sources *addr.Map[source]
	if g := r.groups.Value(groupAddr); g != nil {
		sources = g.sources
	}
	return sources.Keys()
}

// Names reports whether a listener has asked for src by name, as all have that are in
// an Include List.
func (r *Router) Names(src, groupAddr addr.Addr) bool {
	g := r.groups.Value(groupAddr)
	return g != nil && g.sources.Value(src).named
}

// Filter returns what [Router.Wants] answers for the group: its Include List or
// its Exclude List.
func (r *Router) Filter(groupAddr addr.Addr) filter.Filter {
	g := r.groups.Value(groupAddr)
	if g == nil {
		return filter.Filter{}
	}
	var listed []addr.Addr
	for src, s := range g.sources.All() {
		if s.blocked == (g.mode == filter.Exclude) {
			listed = append(listed, src)
		}
	}
	return filter.New(g.mode, listed)
}

// View returns the group's record, or the zero value if there is none.
func (r *Router) View(now sched.Time, groupAddr addr.Addr) GroupView {
	g := r.groups.Value(groupAddr)
	if g == nil {
		return GroupView{}
	}
	v := GroupView{Filter: r.Filter(groupAddr), Reporter: g.reporter, V1: g.olderHostUntil > now}
	for src, s := range g.sources.All() {
		if !s.blocked {
			v.Timers = append(v.Timers, SourceView{src, max(0, s.until.Sub(now))})
			v.TimeLeft = max(v.TimeLeft, s.until.Sub(now))
		}
	}
	slices.SortFunc(v.Timers, func(a, b SourceView) int { return addr.Compare(a.Source, b.Source) })
	if g.mode == filter.Exclude {
		v.TimeLeft = max(0, g.filterUntil.Sub(now))
	}
	if g.hosts != nil {
		v.Hosts = g.hosts.view()
	}
	return v
}

func (hs *hosts) view() []HostView {
	var views []HostView
	for address, h := range hs.byAddress.All() {
		var listed []addr.Addr
		for src := range h.sources.All() {
			listed = append(listed, src)
		}
		views = append(views, HostView{address, filter.New(h.mode, listed)})
	}
	slices.SortFunc(views, func(a, b HostView) int { return addr.Compare(a.Host, b.Host) })
	return views
}
