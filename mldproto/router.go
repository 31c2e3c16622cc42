package mldproto

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Router is the router side of MLD on one NIC: it queries the link, or follows
// the router that does, and keeps the table of what the link's listeners want.
// The NIC's own listener is one of them. It forwards nothing itself.
type Router struct {
	endpoint *endpoint
	version  Version
	joins    *filter.Socket // holds routerGroups

	// The rest is guarded by the endpoint's mu. Whoever changes the table holds
	// tableMu too, so that Wants needs only that.
	tableMu   sync.RWMutex
	machine   *router.Router
	status    router.Status // as last told to watchers
	followers map[*follower]struct{}
}

// routerGroups is where Reports and Dones are sent. A snooping switch may pass
// them on only to those who join.
var routerGroups = []addr.Addr{addr.AllMLDv2Routers, addr.AllRouters}

// StartRouter turns the router side on. Queries start as soon as the NIC has a
// link-local address. It fails if [RouterOptions.Validate] does.
func (i *Interface) StartRouter(options RouterOptions) (*Router, error) {
	e := i.endpoint
	if err := options.Validate(); err != nil {
		return nil, err
	}
	if e.loopback {
		return nil, errors.New("MLD does not run on a loopback NIC")
	}
	r := &Router{
		endpoint:  e,
		version:   options.Version,
		joins:     e.table.NewExemptSocket(),
		machine:   router.New(options.config(e.protocol.isSSM), &e.routerStats),
		followers: map[*follower]struct{}{},
	}
	var err error
	e.update(func(now sched.Time) {
		if err = e.closedErrLocked(); err == nil && e.router != nil {
			err = ErrRouterRunning
		}
		if err != nil {
			return
		}
		e.router = r
		e.restartRouterLocked(now)
		for _, group := range routerGroups {
			_ = e.editLocked(now, group, r.joins.Join) // No limit applies.
		}
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Stop turns the router side off and empties its table. Removing the NIC or
// closing the stack does the same.
func (r *Router) Stop() {
	e := r.endpoint
	e.update(func(now sched.Time) {
		if e.router != r {
			return
		}
		e.router = nil
		gone := slices.Collect(r.machine.Groups())
		r.tableMu.Lock()
		r.machine = router.New(router.Config{}, &e.routerStats)
		r.tableMu.Unlock()
		r.publishLocked(gone)
		for f := range r.followers {
			poke(f.wake)
		}
		e.emitLocked(Event{Kind: EventRole, Role: RoleStopped})
		for _, group := range routerGroups {
			_ = e.editLocked(now, group, r.joins.Leave) // StartRouter joined them.
		}
	})
	for _, group := range routerGroups {
		e.detachIfUnused(group)
	}
}

// Wants reports whether a listener on the link wants datagrams from source to
// group (RFC 3810 §7.3). It is cheap enough to call for every packet. MLD says
// nothing of ff02::1, so it is false for that.
func (r *Router) Wants(source, group netip.Addr) bool {
	r.tableMu.RLock()
	defer r.tableMu.RUnlock()
	return r.machine.Wants(source.As16(), group.As16())
}

// takes reports whether r is running and reads messages of m's version. An
// MLDv1 router reads any Query, but knows no MLDv2 Report.
func (r *Router) takes(m *wire.Message) bool {
	switch {
	case r == nil:
		return false
	case m.Type.IsV1():
		return r.version != MLDv2
	default:
		return r.version != MLDv1 || m.Type.IsQuery()
	}
}

func (r *Router) handleLocked(now sched.Time, m *wire.Message) {
	r.stepLocked(func() {
		if m.Type.IsQuery() {
			r.machine.HandleQuery(now, m)
		} else {
			r.machine.HandleReport(now, m)
		}
	})
}

func (r *Router) expireLocked(now sched.Time) {
	if r != nil && r.machine.NextExpiry() <= now {
		r.stepLocked(func() { r.machine.Expire(now) })
	}
}

func (e *endpoint) restartRouterLocked(now sched.Time) {
	if r := e.router; r != nil {
		r.stepLocked(func() { r.machine.SetAddress(now, e.sourceLocked()) })
	}
}

// stepLocked runs f, which changes the machine, and tells of what changed.
func (r *Router) stepLocked(f func()) {
	r.tableMu.Lock()
	f()
	r.tableMu.Unlock()
	r.publishLocked(r.machine.TakeChanged())
	if s := r.machine.Status(); s.Role != r.status.Role || s.Querier != r.status.Querier {
		r.status = s
		r.endpoint.emitLocked(Event{Kind: EventRole, Role: roles[s.Role], Address: exportOptional(s.Querier)})
	}
}

func (r *Router) publishLocked(changed []addr.Addr) {
	for _, group := range changed {
		for f := range r.followers {
			f.note(group, r.machine.Has(group))
		}
		if r.endpoint.watchedLocked() {
			r.endpoint.emitLocked(Event{Kind: EventTable, Membership: r.membershipLocked(group)})
		}
	}
}

func (r *Router) membershipLocked(group addr.Addr) Membership {
	return Membership{group.Netip(), exportFilter(r.machine.Filter(group))}
}
