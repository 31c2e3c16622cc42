package stack

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// routerProbeWait is the least time between probes of one router (RFC 4191 §3.5).
const routerProbeWait = time.Minute

// nextHop is a router, or with no address the link itself.
type nextHop struct {
	nic     tcpip.NICID
	address tcpip.Address
}

// route is the identity of a route (RFC 4191 §3.1). Netstack's Route.Equal will
// not do, as it ignores the gateway.
type route struct {
	to  tcpip.Subnet
	via nextHop
}

// covers reports whether r leads to all that other leads to.
func (r route) covers(other route) bool {
	return r.to.Prefix() <= other.to.Prefix() && r.to.Contains(other.to.ID())
}

// rank orders the routes to one prefix, lowest first.
type rank int

const (
	rankOnLink rank = iota
	rankHigh
	rankMedium
	rankLow
)

func rankOf(preference header.NDPRoutePreference) rank {
	switch preference {
	case header.HighRoutePreference:
		return rankHigh
	case header.LowRoutePreference:
		return rankLow
	default:
		return rankMedium
	}
}

type rankedRoute struct {
	route
	rank rank
}

// failure is a router's being unreachable. The zero value is none.
type failure struct {
	number    uint64 // a later failure has a higher one
	nextProbe tcpip.MonotonicTime
}

// routers holds what routers advertise and which of them are unreachable, and
// chooses between them as RFC 4191's type C host does. It never calls netstack,
// which times the routes out and bounds their number.
type routers struct {
	clock     tcpip.Clock
	changed   func()
	anyFailed atomic.Bool // spares a packet the lock while all is well

	mu       sync.Mutex
	routes   []rankedRoute // longest prefix first, then by rank, then oldest first
	failed   map[nextHop]failure
	failures uint64
}

func newRouters(clock tcpip.Clock, changed func()) *routers {
	return &routers{clock: clock, changed: changed, failed: map[nextHop]failure{}}
}

// learn adds a route, or gives it a new rank.
func (rs *routers) learn(r route, rank rank) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.removeLocked(r)
	rs.routes = append(rs.routes, rankedRoute{r, rank})
	slices.SortStableFunc(rs.routes, func(a, b rankedRoute) int {
		return cmp.Or(cmp.Compare(b.to.Prefix(), a.to.Prefix()), cmp.Compare(a.rank, b.rank))
	})
	rs.changedLocked()
}

func (rs *routers) forget(r route) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.removeLocked(r)
	maps.DeleteFunc(rs.failed, func(via nextHop, _ failure) bool { return !rs.isRouterLocked(via) })
	rs.changedLocked()
}

// unreachable notes that a neighbor, which may be a router, does not answer.
func (rs *routers) unreachable(neighbor nextHop) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.isRouterLocked(neighbor) {
		rs.failures++
		rs.failed[neighbor] = failure{rs.failures, rs.clock.NowMonotonic().Add(routerProbeWait)}
		rs.changedLocked()
	}
}

// reachable notes that a neighbor, which may be a router, was heard.
func (rs *routers) reachable(neighbor nextHop) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if _, failed := rs.failed[neighbor]; failed {
		delete(rs.failed, neighbor)
		rs.changedLocked()
	}
}

// forgetFailures takes every router for reachable again.
func (rs *routers) forgetFailures() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	clear(rs.failed)
	rs.changedLocked()
}

// usable returns the routes to install beside the static ones, best first.
//
// A route through an unreachable router gives way to any that leads there through
// a reachable one (RFC 4191 §3.2). It also gives way to a router that failed before
// it, so that routers are tried in turn when all have failed (RFC 4861 §6.3.6).
func (rs *routers) usable(static []route) (usable []route) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	all := slices.Clone(static)
	for _, r := range rs.routes {
		all = append(all, r.route)
	}
	for _, r := range all[len(static):] {
		better := func(other route) bool {
			return other.covers(r) && rs.failed[other.via].number < rs.failed[r.via].number
		}
		if !slices.ContainsFunc(all, better) {
			usable = append(usable, r)
		}
	}
	return usable
}

// dueProbes is told of a packet that leaves through a router. It returns the
// unreachable routers that would have been chosen for it, each at most once a
// minute (RFC 4191 §3.5).
func (rs *routers) dueProbes(to tcpip.Address) (due []tcpip.Address) {
	if !rs.anyFailed.Load() {
		return nil
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	now := rs.clock.NowMonotonic()
	for _, r := range rs.routes {
		if r.via.nic != NIC || !r.to.Contains(to) {
			continue
		}
		f, failed := rs.failed[r.via]
		if !failed {
			break
		}
		if !now.Before(f.nextProbe) {
			rs.failed[r.via] = failure{f.number, now.Add(routerProbeWait)}
			due = append(due, r.via.address)
		}
	}
	return due
}

func (rs *routers) removeLocked(r route) {
	rs.routes = slices.DeleteFunc(rs.routes, func(known rankedRoute) bool { return known.route == r })
}

func (rs *routers) isRouterLocked(neighbor nextHop) bool {
	return slices.ContainsFunc(rs.routes, func(r rankedRoute) bool { return r.via == neighbor })
}

func (rs *routers) changedLocked() {
	rs.anyFailed.Store(len(rs.failed) > 0)
	rs.changed()
}
