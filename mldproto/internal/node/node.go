// Package node is MLD on one link: the filter table, the listener, the router if
// there is one, the node's own addresses, and the counters and events. Bare
// section numbers refer to RFC 3810.
//
// It does no I/O, starts no goroutine, reads no clock and knows nothing of
// netstack. Its caller makes one call at a time, and takes the packets to send
// from the [Outbox]. Only the [Table], [Router.Wants] and [Node.IsHairpin], which
// datagrams consult, are safe for concurrent use.
package node

import (
	"errors"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/listener"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// The reasons for which a router cannot start.
var (
	ErrRouterRunning = errors.New("the NIC already has a router")
	ErrLoopback      = errors.New("MLD does not run on a loopback NIC")
)

// Config is a node's settings. All are taken as given.
type Config struct {
	Filter    filter.Config
	Listener  listener.Config
	RefuseV1  bool // the listener drops MLDv1 messages (RFC 9777 §8.2.1)
	StrictSSM bool
	Loopback  bool // the link leads nowhere, so nothing is sent

	// Warn is called only by the function that [Outbox.Settle] returns.
	Warn func(Warning)
}

// Node tells its parts what happens to the link and what users want of it.
type Node struct {
	Table   *Table
	Journal *Journal
	Outbox  *Outbox

	roles       *roles
	relay       *filter.Relay // nil unless this is a proxy's upstream link
	routerStats router.Stats
	loopback    bool
	enabled     bool
	closed      bool
}

// New returns a node on a link that is not enabled yet.
func New(config Config) *Node {
	table := newTable(config.Filter)
	l := listener.New(config.Listener, table.groups)
	journal := newJournal(l.IsV1(), config.Warn)
	r := &roles{listener: l, table: table, journal: journal, refuseV1: config.RefuseV1, strictSSM: config.StrictSSM, isSSM: config.Filter.IsSSM}
	return &Node{Table: table, Journal: journal, Outbox: &Outbox{roles: r}, roles: r, loopback: config.Loopback}
}

// Receive takes a message from the link, with the verdict of its parser. It
// reports whether the message is valid and addressed to this node.
func (n *Node) Receive(now sched.Time, m *wire.Message, verdict wire.Verdict) bool {
	return n.roles.receive(now, m, verdict)
}

// IsHairpin reports whether the link has ever handed one of the node's messages
// back. It is safe for concurrent use.
func (n *Node) IsHairpin() bool { return n.roles.hairpin.Load() }

// Enable starts the listener on a link of which nothing is known.
func (n *Node) Enable(now sched.Time) {
	if n.enabled {
		return
	}
	n.enabled = true
	n.SetOwnGroup(now, addr.AllNodes, true)
	if !n.closed && !n.loopback {
		n.roles.listener.Start(now)
	}
}

// Withdraw makes a leave due for every group. Silence follows, once they are out.
func (n *Node) Withdraw(now sched.Time) { n.roles.listener.Withdraw(now) }

// Silence stops the listener, and forgets what it has not sent.
func (n *Node) Silence() {
	n.roles.listener.Stop()
	n.Outbox.giveUp()
}

// Disable undoes Enable, after Silence. Every address must pass DAD again.
func (n *Node) Disable(now sched.Time) {
	if n.enabled {
		n.enabled = false
		n.SetOwnGroup(now, addr.AllNodes, false)
		n.editAddresses(now, (*addresses).doubtAll)
	}
}

// Close stops the router, and keeps the listener from starting again.
func (n *Node) Close(now sched.Time) {
	n.closed = true
	n.StopRouter(now, n.roles.router)
}

// IsClosed reports whether Close was called.
func (n *Node) IsClosed() bool { return n.closed }

// ForceV1 pins the listener to MLDv1, or releases it.
func (n *Node) ForceV1(now sched.Time, force bool) { n.roles.listener.ForceV1(now, force) }

// IsV1Forced reports whether the listener is pinned to MLDv1.
func (n *Node) IsV1Forced() bool { return n.roles.listener.IsV1Forced() }

// Edit changes what is wanted of one group, and has the link told.
func (n *Node) Edit(now sched.Time, group addr.Addr, edit Edit) error {
	change, err := n.Table.apply(group, edit)
	if err != nil || change.None() {
		return err
	}
	n.roles.listener.Changed(now, change)
	if n.Journal.watched() {
		n.Journal.emit(Event{Kind: GroupChanged, Group: group, Filter: n.Table.groups.Filter(group, nil)})
	}
	return nil
}

// SetOwnGroup counts a join or a leave that IPv6 makes for itself.
func (n *Node) SetOwnGroup(now sched.Time, group addr.Addr, join bool) {
	edit := LeaveOwn
	if join {
		edit = joinOwn
	}
	_ = n.Edit(now, group, edit) // A leave fails if a user has made it first.
}

// AddAddress takes note of a unicast address, which may still be tentative, and
// reports whether it is new.
func (n *Node) AddAddress(now sched.Time, a addr.Addr) bool {
	added := n.roles.addresses.add(a)
	if added {
		n.SetOwnGroup(now, a.SolicitedNode(), true)
	}
	return added
}

// ConfirmAddress takes note that an address has passed DAD.
func (n *Node) ConfirmAddress(now sched.Time, a addr.Addr) {
	n.editAddresses(now, func(own *addresses) { own.confirm(a) })
}

// RemoveAddress undoes AddAddress.
func (n *Node) RemoveAddress(now sched.Time, a addr.Addr) {
	if n.roles.addresses.has(a) {
		n.SetOwnGroup(now, a.SolicitedNode(), false)
		n.editAddresses(now, func(own *addresses) { own.remove(a) })
	}
}

// editAddresses starts both roles anew if their source address changes.
func (n *Node) editAddresses(now sched.Time, edit func(*addresses)) {
	own := &n.roles.addresses
	was := own.source()
	if edit(own); own.source() == was {
		return
	}
	n.Journal.emit(Event{Kind: AddressChanged, Address: own.source()})
	if own.source() == addr.Unspecified {
		n.roles.router.restart(now, addr.Unspecified)
	} else {
		n.Outbox.Announce(now) // Routers ignored what came from ::.
	}
}

// RouterGroups is where Reports and Dones are sent. A router joins them, as a
// snooping switch may pass them on only to those who do.
var RouterGroups = []addr.Addr{addr.AllMLDv2Routers, addr.AllRouters}

// downstreamQueriedSources is all that the Queries of a proxy's downstream link can make
// the listener there hold, since no budget pays for that.
const downstreamQueriedSources = 64

// StartRouter turns the router side on.
func (n *Node) StartRouter(now sched.Time, config RouterConfig) (*Router, error) {
	switch {
	case n.loopback:
		return nil, ErrLoopback
	case n.roles.router != nil:
		return nil, ErrRouterRunning
	case n.relay != nil:
		return nil, ErrUpstream
	}
	config.IsSSM = n.roles.isSSM
	r := newRouter(config, &n.routerStats, n.Journal, n.Table.groups.NewExemptSocket())
	n.roles.router = r
	if config.Proxy {
		n.roles.listener.LimitQueriedSources(downstreamQueriedSources)
	}
	r.restart(now, n.roles.addresses.source())
	for _, group := range RouterGroups {
		_ = n.Edit(now, group, detached(r.joins.Join)) // No limit applies.
	}
	return r, nil
}

// StopRouter turns r off and empties its table, if it is running.
func (n *Node) StopRouter(now sched.Time, r *Router) {
	if r == nil || r != n.roles.router {
		return
	}
	n.roles.router = nil
	n.roles.listener.LimitQueriedSources(0)
	r.stop()
	for _, group := range RouterGroups {
		_ = n.Edit(now, group, detached(r.joins.Leave)) // StartRouter joined them.
	}
}

// Status is the listener's state at one moment.
type Status struct {
	listener.Status
	Source                      addr.Addr
	Groups                      int
	LastQuery, LastDroppedQuery Sighting
}

// Status returns the listener's state.
func (n *Node) Status(now sched.Time) Status {
	return Status{n.roles.listener.Status(now), n.roles.addresses.source(), n.Table.groups.Len(), n.Journal.lastQuery, n.Journal.lastDroppedQuery}
}

// Counters is all that a node has counted.
type Counters struct {
	Traffic
	Filter   filter.Stats
	Listener listener.Stats
	Router   router.Stats
}

// Counters returns what has happened since the node was made.
func (n *Node) Counters() Counters {
	return Counters{n.Journal.traffic, n.Table.groups.Stats, n.roles.listener.Stats, n.routerStats}
}
