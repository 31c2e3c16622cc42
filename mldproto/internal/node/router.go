package node

import (
	"iter"
	"sync"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// RouterConfig is a router's settings. The node sets IsSSM.
type RouterConfig struct {
	router.Config
	RefuseV1 bool // drop all MLDv1 messages (RFC 9777 §8.3.1)
}

// Downstream is a proxy's view of a router. It is told of each change as that is made,
// and must not call the node.
type Downstream interface {
	// Changed returns why it refuses the group, if it does.
	Changed(router.Change) proxy.Reason
	// Retry follows each step of the router, and reports whether it changed anything.
	Retry() bool
	SetQuerier(bool)
}

// Router is the router's state machine, and tells others how its table changes.
// To the rest of the node, a nil *Router is one that has nothing to do.
type Router struct {
	onlyV1, refuseV1 bool
	joins            *filter.Socket // holds RouterGroups
	journal          *Journal
	followers        map[*Follower]struct{}
	status           router.Status // as last told to the journal
	stopped          bool

	downstream Downstream // nil unless the router is a proxy's
	settled    func()
	observed   bool // downstream has had changes since settled was last due

	// mu is held to change the machine's table, so that Wants needs no other lock.
	mu      sync.RWMutex
	machine *router.Router
}

func newRouter(config RouterConfig, stats *router.Stats, journal *Journal, joins *filter.Socket) *Router {
	return &Router{
		onlyV1:    config.V1,
		refuseV1:  config.RefuseV1,
		joins:     joins,
		status:    router.Status{Role: router.Waiting},
		journal:   journal,
		followers: map[*Follower]struct{}{},
		machine:   router.New(config.Config, stats),
	}
}

// Table returns the router's table, for its Downstream to read. Once the router has
// stopped, that table stays as it was.
func (r *Router) Table() *router.Router { return r.machine }

// Observe gives a router whose table is still empty a Downstream, or with nil takes it
// away. After that has had changes, settled is among what [Outbox.Settle] returns.
func (r *Router) Observe(d Downstream, settled func()) {
	if r.downstream, r.settled = d, settled; d != nil {
		d.SetQuerier(r.status.Role == router.Querier)
	}
}

func (r *Router) takeSettled() func() {
	if r == nil || !r.observed {
		return nil
	}
	r.observed = false
	return r.settled
}

// ListeningInterval returns how long a listener is kept without a Report.
func (r *Router) ListeningInterval() time.Duration { return r.machine.ListeningInterval() }

// Wants reports whether the link wants datagrams from source to group (§7.3). It
// is safe for concurrent use.
func (r *Router) Wants(source, group addr.Addr) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.machine.Wants(source, group)
}

// Status returns the outcome of the election, and false once r has stopped.
func (r *Router) Status() (router.Status, bool) { return r.machine.Status(), !r.stopped }

// All yields each record of the table, in no set order.
func (r *Router) All(now sched.Time) iter.Seq2[addr.Addr, router.GroupView] {
	return func(yield func(addr.Addr, router.GroupView) bool) {
		for group := range r.machine.Groups() {
			if !yield(group, r.machine.View(now, group)) {
				return
			}
		}
	}
}

// takes reports whether r reads messages of m's version. An MLDv1 router reads
// any Query, but knows no MLDv2 Report.
func (r *Router) takes(m *wire.Message) bool {
	switch {
	case r == nil:
		return false
	case m.Type.IsV1():
		return !r.refuseV1
	default:
		return !r.onlyV1 || m.Type.IsQuery()
	}
}

func (r *Router) hear(now sched.Time, m *wire.Message) {
	switch {
	case !r.takes(m):
	case m.Type.IsQuery():
		r.step(func() { r.machine.HandleQuery(now, m) })
	default:
		r.step(func() { r.machine.HandleReport(now, m) })
	}
}

func (r *Router) nextExpiry() sched.Time {
	if r == nil {
		return sched.Never
	}
	return r.machine.NextExpiry()
}

func (r *Router) expire(now sched.Time) {
	if r.nextExpiry() <= now {
		r.step(func() { r.machine.Expire(now) })
	}
}

func (r *Router) nextQuery() sched.Time {
	if r == nil {
		return sched.Never
	}
	return r.machine.NextQuery()
}

// poll takes no lock, as it lowers timers and changes nothing that Wants reads.
func (r *Router) poll(now sched.Time, mtu wire.MTU, m *wire.Message) bool {
	return r != nil && r.machine.Poll(now, mtu, m)
}

func (r *Router) restart(now sched.Time, source addr.Addr) {
	if r != nil {
		r.step(func() { r.machine.SetAddress(now, source) })
	}
}

func (r *Router) stop() {
	old := r.machine
	r.mu.Lock()
	r.machine = router.New(router.Config{}, new(router.Stats))
	r.mu.Unlock()
	r.stopped = true
	r.setQuerier(false)
	if len(r.followers) > 0 || r.journal.watched() {
		for group := range old.Groups() {
			r.publish(group)
		}
	}
	for f := range r.followers {
		f.wake()
	}
	r.journal.emit(Event{Kind: RoleChanged, Role: router.Stopped})
}

// step runs f, which changes the machine, and tells of what changed.
func (r *Router) step(f func()) {
	r.mu.Lock()
	f()
	changed, status := r.machine.TakeChanged(), r.machine.Status()
	refusals := r.tellDownstream(changed) // A proxy's forwarding must not lag behind what Wants says.
	r.mu.Unlock()
	for _, c := range changed {
		if c.Filter {
			r.publish(c.Group)
		}
	}
	clear(changed)
	for _, ev := range refusals {
		r.journal.emit(ev)
	}
	if status.Role != r.status.Role || status.Querier != r.status.Querier {
		r.status = status
		r.setQuerier(status.Role == router.Querier || status.OwnBridge)
		r.journal.emit(Event{Kind: RoleChanged, Role: status.Role, Address: status.Querier})
	}
}

func (r *Router) setQuerier(querier bool) {
	if r.downstream != nil {
		r.downstream.SetQuerier(querier)
	}
}

// tellDownstream returns the events for the joins that are refused, if anyone watches.
func (r *Router) tellDownstream(changed []router.Change) (refusals []Event) {
	if r.downstream == nil {
		return nil
	}
	for _, c := range changed {
		if refused := r.downstream.Changed(c); refused != proxy.None && r.journal.watched() {
			refusals = append(refusals, Event{Kind: JoinRefused, Group: c.Group, Filter: r.machine.Filter(c.Group), Refused: refused})
		}
	}
	if r.downstream.Retry() || len(changed) > 0 {
		r.observed = true
	}
	return refusals
}

func (r *Router) publish(group addr.Addr) {
	for f := range r.followers {
		f.note(group)
	}
	if r.journal.watched() {
		r.journal.emit(Event{Kind: TableChanged, Group: group, Filter: r.machine.Filter(group)})
	}
}
