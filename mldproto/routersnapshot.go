package mldproto

import (
	"net/netip"
	"slices"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Role is a router's standing on its link.
type Role string

// The roles.
const (
	RoleWaiting    = Role(router.Waiting) // for a link-local address to query from
	RoleQuerier    = Role(router.Querier)
	RoleNonQuerier = Role(router.NonQuerier)
	RoleStopped    = Role(router.Stopped)
)

// RouterSnapshot is a router's state at one moment.
type RouterSnapshot struct {
	Role    Role
	Querier netip.Addr // the zero Addr while none is known

	// The variables in force: the querier's, or else those of the options.
	Robustness    int
	QueryInterval time.Duration

	Groups []RouterGroup // sorted by group
}

// RouterGroup is what a link wants of one group.
type RouterGroup struct {
	Group netip.Addr

	// Filter is what to forward: the Include List, or the Exclude List.
	Filter Filter

	// TimeLeft is how long the group keeps its mode if nobody reports it again.
	TimeLeft time.Duration

	// Timers holds the sources that have a timer of their own, sorted: the Include
	// List, or in EXCLUDE mode the Requested List.
	Timers []SourceTimer

	// Version is MLDv1 while an MLDv1 host listens to the group.
	Version      Version
	LastReporter netip.Addr

	// Hosts is each host's filter, sorted, with [RouterOptions.ExplicitTracking].
	Hosts []HostFilter
}

// SourceTimer is how long a source stays wanted if nobody reports it again.
type SourceTimer struct {
	Source   netip.Addr
	TimeLeft time.Duration
}

// HostFilter is what one host has reported of a group.
type HostFilter struct {
	Host   netip.Addr
	Filter Filter
}

// Snapshot returns the router's state.
func (r *Router) Snapshot() (s RouterSnapshot) {
	r.nic.Do(func(_ *node.Node, now sched.Time) {
		s = exportElection(r.core.Status())
		for group, view := range r.core.All(now) {
			s.Groups = append(s.Groups, exportGroup(group, view))
		}
	})
	slices.SortFunc(s.Groups, func(a, b RouterGroup) int { return a.Group.Compare(b.Group) })
	return s
}

// Summary is Snapshot with the number of groups in place of their list. It costs the
// same whatever is joined.
func (r *Router) Summary() (s RouterSnapshot, groups int) {
	r.nic.Do(func(*node.Node, sched.Time) { s, groups = exportElection(r.core.Status()), r.core.Table().Len() })
	return s, groups
}

func exportElection(status router.Status, running bool) RouterSnapshot {
	if !running {
		return RouterSnapshot{Role: RoleStopped}
	}
	return RouterSnapshot{Role(status.Role), exportOptional(status.Querier), status.Robustness, status.QueryInterval, nil}
}

func exportGroup(group addr.Addr, v router.GroupView) RouterGroup {
	g := RouterGroup{
		Group:        group.Netip(),
		Filter:       exportFilter(v.Filter),
		TimeLeft:     v.TimeLeft,
		Version:      versionIf(v.V1),
		LastReporter: v.Reporter.Netip(),
	}
	for _, t := range v.Timers {
		g.Timers = append(g.Timers, SourceTimer{t.Source.Netip(), t.TimeLeft})
	}
	for _, h := range v.Hosts {
		g.Hosts = append(g.Hosts, HostFilter{h.Host.Netip(), exportFilter(h.Filter)})
	}
	return g
}
