package mldproto

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/listener"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Version is a version of MLD. In options, the zero value stands for MLDv2 with
// MLDv1 compatibility.
type Version int

// The versions.
const (
	MLDv1 Version = 1
	MLDv2 Version = 2
)

// String returns "MLDv1" or "MLDv2", and "auto" for the zero value.
func (v Version) String() string {
	if v == 0 {
		return "auto"
	}
	return fmt.Sprintf("MLDv%d", int(v))
}

func versionIf(v1 bool) Version {
	if v1 {
		return MLDv1
	}
	return MLDv2
}

// Options sets up the listener on every NIC of a stack. Zero values are the
// RFCs' defaults.
type Options struct {
	// Version pins the listener to MLDv1, or to MLDv2, where it drops all MLDv1
	// messages. By default it falls back to MLDv1 while an MLDv1 querier is present.
	Version Version

	// Robustness is how many times a change is reported, until a querier names its
	// own value. The default is 2.
	Robustness int

	// UnsolicitedReportInterval is the longest wait before a change is reported
	// again. The default is 1 s, and 10 s in MLDv1 mode.
	UnsolicitedReportInterval time.Duration

	// QueryInterval and QueryResponseInterval are what an MLDv1 querier is taken to
	// use, since its Queries do not say. They set how long MLDv1 mode lasts,
	// though an interval from an earlier MLDv2 Query comes first. The defaults are
	// 125 s and 10 s.
	QueryInterval         time.Duration
	QueryResponseInterval time.Duration

	// AlwaysSendDone sends an MLDv1 Done even if another node reported the group
	// last, which shows that the group is still wanted.
	AlwaysSendDone bool

	// StrictSSM applies RFC 4604 to the groups in SSMRanges: sockets can join them
	// only by source, and a router ignores any-source and MLDv1 joins of them.
	StrictSSM bool

	// SSMRanges replaces ff3x::/96 as the range of StrictSSM.
	SSMRanges []netip.Prefix

	Limits Limits

	// Logger gets warnings, at most one of each kind a minute for each NIC. The
	// default is [slog.Default].
	Logger *slog.Logger
}

// Limits bounds what users and the link can make a listener hold or send. Zero
// values are the defaults. Each limit has a counter in [Counters].
type Limits struct {
	// MaxGroups bounds the groups on a NIC, apart from those that IPv6 joins for
	// itself. Past it, a join fails. The default is 262,144.
	MaxGroups int

	// MaxSources bounds the sources in one socket's filter for a group. Past it,
	// the call fails. The default is 4,096.
	MaxSources int

	// MaxQueriedSources and MaxQueriedSourcesTotal bound the sources remembered from
	// Queries that are not yet answered, for a group and for a NIC. Past them, the
	// answer is the group's whole state. The defaults are 1,024 and 65,536.
	MaxQueriedSources      int
	MaxQueriedSourcesTotal int

	// MaxAnswerRate bounds the Reports a second that Queries draw; an MLDv1 Report
	// counts for an eighth. Past it, answers merge and come later. The default is
	// 4,096.
	MaxAnswerRate int
}

// Defaults that both roles share (RFC 3810 §9).
const (
	defaultRobustness            = 2
	defaultQueryInterval         = 125 * time.Second
	defaultQueryResponseInterval = 10 * time.Second

	defaultMaxGroups = 1 << 18

	// maxCount bounds the counts of transmissions.
	maxCount = math.MaxUint8
)

// Validate returns an error that names the first value that makes no sense.
func (o Options) Validate() error {
	for _, p := range o.SSMRanges {
		if !isMulticastPrefix(p) {
			return fmt.Errorf("SSM range %v is not an IPv6 multicast prefix", p)
		}
	}
	if len(o.SSMRanges) > 0 && !o.StrictSSM {
		return fmt.Errorf("SSM ranges %v have no effect without strict SSM", o.SSMRanges)
	}
	return cmp.Or(
		checkVersion(o.Version),
		checkRange("robustness", o.Robustness, 1, maxCount),
		checkRange("unsolicited report interval", o.UnsolicitedReportInterval, time.Millisecond, wire.MaxInterval),
		checkRange("query interval", o.QueryInterval, time.Millisecond, wire.MaxInterval),
		checkRange("query response interval", o.QueryResponseInterval, time.Millisecond, wire.MaxDelayV2),
		checkResponseInterval(o.QueryInterval, o.QueryResponseInterval),
		checkLimit("groups", o.Limits.MaxGroups),
		checkLimit("sources", o.Limits.MaxSources),
		checkLimit("queried sources", o.Limits.MaxQueriedSources),
		checkLimit("queried sources in total", o.Limits.MaxQueriedSourcesTotal),
		checkLimit("the answer rate", o.Limits.MaxAnswerRate),
	)
}

func isMulticastPrefix(p netip.Prefix) bool {
	return p.IsValid() && isIPv6(p.Addr()) && p.Masked().Addr().IsMulticast()
}

func checkVersion(v Version) error {
	if v != 0 && v != MLDv1 && v != MLDv2 {
		return fmt.Errorf("version %d is not 1 or 2", int(v))
	}
	return nil
}

// checkRange lets zero pass, which stands for the default.
func checkRange[T int | time.Duration](name string, value, least, most T) error {
	if value != 0 && (value < least || value > most) {
		return fmt.Errorf("%s %v is not between %v and %v", name, value, least, most)
	}
	return nil
}

func checkLimit(name string, value int) error {
	return checkRange("the limit on "+name+":", value, 1, 1<<29)
}

// checkResponseInterval applies RFC 3810 §9.3.
func checkResponseInterval(interval, response time.Duration) error {
	interval, response = cmp.Or(interval, defaultQueryInterval), cmp.Or(response, defaultQueryResponseInterval)
	if response >= interval {
		return fmt.Errorf("query response interval %v must be shorter than query interval %v", response, interval)
	}
	return nil
}

// strictSSM returns the test for groups that StrictSSM applies to.
func (o Options) strictSSM() func(addr.Addr) bool {
	switch {
	case !o.StrictSSM:
		return func(addr.Addr) bool { return false }
	case len(o.SSMRanges) == 0:
		return addr.Addr.IsSourceSpecific
	}
	return func(group addr.Addr) bool {
		return slices.ContainsFunc(o.SSMRanges, func(p netip.Prefix) bool { return p.Contains(group.Netip()) })
	}
}

func (o Options) filterConfig(isSSM func(addr.Addr) bool) filter.Config {
	return filter.Config{
		MaxGroups:  cmp.Or(o.Limits.MaxGroups, defaultMaxGroups),
		MaxSources: cmp.Or(o.Limits.MaxSources, 4096),
		IsSSM:      isSSM,
	}
}

func (o Options) listenerConfig(isSSM func(addr.Addr) bool, seed uint64) listener.Config {
	return listener.Config{
		Robustness:             cmp.Or(o.Robustness, defaultRobustness),
		QueryInterval:          cmp.Or(o.QueryInterval, defaultQueryInterval),
		QueryResponseInterval:  cmp.Or(o.QueryResponseInterval, defaultQueryResponseInterval),
		ReportIntervalV1:       cmp.Or(o.UnsolicitedReportInterval, 10*time.Second),
		ReportIntervalV2:       cmp.Or(o.UnsolicitedReportInterval, time.Second),
		ForceV1:                o.Version == MLDv1,
		AlwaysSendDone:         o.AlwaysSendDone,
		IsSSM:                  isSSM,
		MaxQueriedSources:      cmp.Or(o.Limits.MaxQueriedSources, 1024),
		MaxQueriedSourcesTotal: cmp.Or(o.Limits.MaxQueriedSourcesTotal, 1<<16),
		MaxAnswerRate:          cmp.Or(o.Limits.MaxAnswerRate, 4096),
		MaxBacklog:             max(o.Limits.MaxGroups, defaultMaxGroups),
		Rand:                   rand.New(rand.NewPCG(seed, 0)),
	}
}
