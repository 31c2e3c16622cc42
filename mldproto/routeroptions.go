package mldproto

import (
	"cmp"
	"fmt"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// RouterOptions sets up the router on one NIC. Zero values are the defaults of
// RFC 3810 §9, which derives the other timers from these. Strict SSM comes from
// the stack's [Options].
type RouterOptions struct {
	// Version MLDv1 makes an MLDv1 router, as all routers on a link must be if one
	// is. MLDv2 drops all MLDv1 messages. By default the router speaks MLDv2 and
	// serves MLDv1 hosts too.
	Version Version

	// Robustness is one more than the number of lost packets that the link should
	// survive. The default is 2.
	Robustness int

	// QueryInterval is the time between General Queries. The default is 125 s.
	QueryInterval time.Duration

	// QueryResponseInterval is the time that listeners get to answer one. It must be
	// shorter than QueryInterval. The default is 10 s.
	QueryResponseInterval time.Duration

	// StartupQueryCount General Queries open the router's work, StartupQueryInterval
	// apart. The defaults are Robustness and a quarter of QueryInterval.
	StartupQueryInterval time.Duration
	StartupQueryCount    int

	// StartupResponseInterval is the time that listeners get to answer those, so a short
	// one fills a new table soon. It is at most QueryResponseInterval, which is the default.
	StartupResponseInterval time.Duration

	// After a leave, LastListenerQueryCount Queries go out, LastListenerQueryInterval
	// apart, before the traffic is pruned. The defaults are Robustness and 1 s.
	LastListenerQueryInterval time.Duration
	LastListenerQueryCount    int

	// ExplicitTracking keeps each host's filter, and prunes at once when the last
	// one leaves. A group with MLDv1 hosts, with more than 4,096 hosts and sources,
	// or past MaxTracked goes back to waiting for the Queries.
	ExplicitTracking bool

	Limits RouterLimits
}

// RouterLimits bounds what the link can make a router hold. Past a limit, new
// state is refused, so a new listener goes unserved, and known state still
// refreshes. Zero values are the defaults.
//
// Past MaxTracked a group loses fast leave instead, and is pruned by Queries. So does a
// group that alone has over 4,096 tracked hosts and sources.
type RouterLimits struct {
	MaxGroups       int // default 65,536
	MaxSources      int // in one group; default 1,024
	MaxSourcesTotal int // default 1,048,576
	MaxTracked      int // hosts and their sources, in all groups; default 262,144
}

// Validate returns an error that names the first value that makes no sense.
func (o RouterOptions) Validate() error {
	maxDelay := wire.MaxDelayV2
	if o.Version == MLDv1 {
		maxDelay = wire.MaxDelayV1
		if o.ExplicitTracking {
			return fmt.Errorf("explicit tracking needs MLDv2 Reports, but the version is %v", o.Version)
		}
	}
	return cmp.Or(
		checkVersion(o.Version),
		checkRange("robustness", o.Robustness, 1, maxCount),
		checkRange("query interval", o.QueryInterval, time.Millisecond, wire.MaxInterval),
		checkRange("query response interval", o.QueryResponseInterval, time.Millisecond, maxDelay),
		checkResponseInterval(o.QueryInterval, o.QueryResponseInterval),
		checkRange("startup query interval", o.StartupQueryInterval, time.Millisecond, cmp.Or(o.QueryInterval, defaultQueryInterval)),
		checkRange("startup query count", o.StartupQueryCount, 1, maxCount),
		checkRange("startup response interval", o.StartupResponseInterval, time.Millisecond, cmp.Or(o.QueryResponseInterval, defaultQueryResponseInterval)),
		checkRange("last listener query interval", o.LastListenerQueryInterval, time.Millisecond, maxDelay),
		checkRange("last listener query count", o.LastListenerQueryCount, 1, maxCount),
		checkLimit("the router's groups", o.Limits.MaxGroups),
		checkLimit("the router's sources", o.Limits.MaxSources),
		checkLimit("the router's sources in total", o.Limits.MaxSourcesTotal),
		checkLimit("tracked hosts and sources", o.Limits.MaxTracked),
	)
}

func (o RouterOptions) config() node.RouterConfig {
	robustness, interval := cmp.Or(o.Robustness, defaultRobustness), cmp.Or(o.QueryInterval, defaultQueryInterval)
	return node.RouterConfig{RefuseV1: o.Version == MLDv2, Config: router.Config{Track: o.ExplicitTracking, Variables: router.Variables{
		Robustness:                robustness,
		QueryInterval:             interval,
		QueryResponseInterval:     cmp.Or(o.QueryResponseInterval, defaultQueryResponseInterval),
		StartupQueryInterval:      cmp.Or(o.StartupQueryInterval, interval/4),
		StartupQueryCount:         cmp.Or(o.StartupQueryCount, robustness),
		StartupResponseInterval:   o.StartupResponseInterval,
		LastListenerQueryInterval: cmp.Or(o.LastListenerQueryInterval, time.Second),
		LastListenerQueryCount:    o.LastListenerQueryCount,
		V1:                        o.Version == MLDv1,
		MaxGroups:                 cmp.Or(o.Limits.MaxGroups, 1<<16),
		MaxSources:                cmp.Or(o.Limits.MaxSources, 1024),
		MaxSourcesTotal:           cmp.Or(o.Limits.MaxSourcesTotal, 1<<20),
		MaxTracked:                cmp.Or(o.Limits.MaxTracked, 1<<18),
	}}}
}
