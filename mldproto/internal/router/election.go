package router

import (
	"bytes"
	"cmp"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Role is a router's standing in the election.
type Role string

// The roles.
const (
	Waiting    Role = "waiting" // for a link-local address to query from
	Querier    Role = "querier"
	NonQuerier Role = "non-querier"
	Stopped    Role = "stopped"
)

// Status is the outcome of the election so far.
type Status struct {
	Role      Role
	Querier   addr.Addr // unspecified while none is known
	OwnBridge bool      // the querier is the link's own device

	// The variables in force: ours, or those adopted from the querier.
	Robustness    int
	QueryInterval time.Duration
}

type election struct {
	address           addr.Addr
	role              Role
	querier           addr.Addr
	ownBridge         bool
	otherQuerierUntil sched.Time

	robustness    int
	queryInterval time.Duration

	generalAt   sched.Time // the next General Query
	startupLeft int        // start-up Queries still to send
}

// Status returns the outcome of the election so far.
func (r *Router) Status() Status {
	return Status{r.role, r.querier, r.ownBridge, r.robustness, r.queryInterval}
}

// SetAddress gives the link-local address to query from, or unspecified for
// none. With one, the router starts up anew as the querier (§7.6.2).
func (r *Router) SetAddress(now sched.Time, address addr.Addr) {
	r.address = address
	r.takeOver(now)
	r.startupLeft = r.config.StartupQueryCount
	if address == addr.Unspecified {
		r.role, r.generalAt, r.probes = Waiting, sched.Never, probes{}
		r.refund()
	}
}

func (r *Router) takeOver(now sched.Time) {
	r.election = election{
		address:           r.address,
		role:              Querier,
		querier:           r.address,
		otherQuerierUntil: sched.Never,
		robustness:        r.config.Robustness,
		queryInterval:     r.config.QueryInterval,
		generalAt:         now,
	}
}

func (r *Router) expireOtherQuerier(now sched.Time) {
	switch {
	case r.otherQuerierUntil > now:
	case r.role == Waiting:
		r.SetAddress(now, addr.Unspecified)
	default:
		r.takeOver(now)
	}
}

// HandleQuery takes another router's valid Query (§7.6).
func (r *Router) HandleQuery(now sched.Time, q *wire.Message) {
	r.expireOtherQuerier(now)
	// §7.6.2: the lower interface identifier wins, whatever the prefix.
	if r.role == Waiting || bytes.Compare(q.Src[8:], r.address[8:]) < 0 {
		r.yield(now, q)
	}
	if !q.Suppress {
		r.lowerQueried(now, q)
	}
}

// yield accepts q's sender as the querier.
func (r *Router) yield(now sched.Time, q *wire.Message) {
	if r.role == Querier {
		r.role, r.generalAt = NonQuerier, sched.Never
		if !r.config.V1 { // RFC 2710 §4 finishes every check.
			r.probes.cancelUnsent()
			r.refund()
		}
	}
	if q.Type == wire.QueryV2 { // §5.1.8, §5.1.9
		r.robustness = cmp.Or(q.Robustness, r.config.Robustness)
		r.queryInterval = cmp.Or(q.Interval, r.config.QueryInterval)
	}
	r.querier, r.ownBridge, r.otherQuerierUntil = q.Src, q.OwnBridge, now.Add(r.otherQuerierTimeout())
}

// lowerQueried applies §7.6.1, by which routers that did not ask prune in step
// with the one that did.
func (r *Router) lowerQueried(now sched.Time, q *wire.Message) {
	g := r.groups.Value(q.Group)
	if g == nil {
		return
	}
	by := now.Add(r.lastListenerTime())
	if q.Type == wire.QueryV1 {
		if r.role == Querier {
			return // RFC 2710 §4 has only a non-querier do this.
		}
		by = now.Add(time.Duration(r.lastListenerCount()) * q.MaxDelay)
	}
	if len(q.Sources) == 0 {
		r.lowerFilterTimer(g, by)
	}
	for _, source := range q.Sources {
		if s := g.sources.Get(source); s != nil {
			r.lowerSourceTimer(g, s, by)
		}
	}
}
