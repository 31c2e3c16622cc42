// Package router is the router part of MLD on one interface: RFC 3810 §7 and
// §8.3, and RFC 2710 §6. Bare section numbers refer to RFC 3810.
//
// It does no I/O, starts no goroutine and reads no clock. It has two deadlines,
// so that the table can age while a blocked link holds up the Queries: the
// caller runs [Router.Expire] at [Router.NextExpiry], and [Router.Poll] at
// [Router.NextQuery].
package router

import (
	"cmp"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/budget"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Config is a router's settings.
type Config struct {
	Variables

	IsSSM func(addr.Addr) bool // groups that can only be joined by source
	Track bool                 // see tracking.go

	// MappedSources, unless it is nil, gives the sources that an any-source join of a
	// group stands for, or nil for none.
	MappedSources func(group addr.Addr) []addr.Addr

	// Proxy makes this a proxy's router. It lists the sources of each [Change], and in the
	// SSM range no any-source join makes it forget which sources other hosts have named.
	Proxy bool

	Account *budget.Account // pays for the table; see memory.go
}

// Variables is the variables of §9, the version and the limits.
type Variables struct {
	Robustness                int
	QueryInterval             time.Duration
	QueryResponseInterval     time.Duration
	StartupQueryInterval      time.Duration
	StartupQueryCount         int
	StartupResponseInterval   time.Duration // zero for QueryResponseInterval
	LastListenerQueryInterval time.Duration
	LastListenerQueryCount    int // zero to follow the Robustness Variable in force

	V1 bool // act as an MLDv1 router (§8.3.1)

	MaxGroups       int
	MaxSources      int // in one group
	MaxSourcesTotal int
	MaxTracked      int // hosts and their sources, in all groups
}

// Stats counts what the router refused or skipped.
type Stats struct {
	GroupLimit, SourceLimit, TrackingLimit, MemoryLimit uint64
	IgnoredRecords, IgnoredSources                      uint64
}

// Router is the state machine. It waits until it is given an address.
type Router struct {
	config Config
	stats  *Stats

	election
	groups  addr.Map[*group]
	timers  sched.Queue[*group]
	sources int // source records in all groups
	tracked int // what MaxTracked bounds
	probes  probes
	paid    int64 // by the account
	changed []Change
}

// New returns a router with an empty table, which counts in stats.
func New(config Config, stats *Stats) *Router {
	r := &Router{config: config, stats: stats}
	r.SetAddress(0, addr.Unspecified)
	return r
}

// NextExpiry returns when Expire is next due, or [sched.Never].
func (r *Router) NextExpiry() sched.Time { return min(r.timers.Next(), r.otherQuerierUntil) }

// expiryBatch bounds one call of Expire, and so how long its caller holds a lock.
const expiryBatch = 256

// Expire acts on the timers that have run out, or on the first few of them.
func (r *Router) Expire(now sched.Time) {
	defer r.refund()
	r.expireOtherQuerier(now)
	for range expiryBatch {
		g, ok := r.timers.Due(now)
		if !ok {
			return
		}
		r.settle(now, g)
	}
}

// ListeningInterval is the Multicast Address Listening Interval (RFC 9777
// §9.4, RFC 2710 §7.4).
func (r *Router) ListeningInterval() time.Duration {
	if r.config.V1 {
		return r.olderHostTimeout()
	}
	return r.olderHostTimeout() + r.config.QueryResponseInterval
}

// olderHostTimeout is the Older Version Host Present Timeout (§9.13).
func (r *Router) olderHostTimeout() time.Duration {
	return time.Duration(r.robustness)*r.queryInterval + r.config.QueryResponseInterval
}

// otherQuerierTimeout is the Other Querier Present Timeout (§9.5).
func (r *Router) otherQuerierTimeout() time.Duration {
	return time.Duration(r.robustness)*r.queryInterval + r.config.QueryResponseInterval/2
}

// lastListenerCount is the Last Listener Query Count (§9.9).
func (r *Router) lastListenerCount() int {
	return cmp.Or(r.config.LastListenerQueryCount, r.robustness)
}

// lastListenerTime is the Last Listener Query Time (§9.10).
func (r *Router) lastListenerTime() time.Duration {
	return time.Duration(r.lastListenerCount()) * r.config.LastListenerQueryInterval
}
