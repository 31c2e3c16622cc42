package cli

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/mldproto"
)

// protocolFlags has a flag for each option of the library. A flag that is not
// given stays zero, so that the defaults are the library's own.
type protocolFlags struct {
	listener   mldproto.Options
	router     mldproto.RouterOptions
	querier    bool
	ssmRanges  []string
	routerOnly *pflag.FlagSet
}

func (f *protocolFlags) register(flags *pflag.FlagSet) {
	l := &f.listener
	flags.Var((*versionFlag)(&l.Version), "mld-version", "the listener's `VERSION`: 1, 2 to refuse MLDv1, or auto")
	flags.IntVar(&l.Robustness, "robustness", 0, "send each change, and each specific Query, `N` times (default 2)")
	flags.DurationVar(&l.UnsolicitedReportInterval, "unsolicited-report-interval", 0, "the longest wait before a change is repeated (default 1s; MLDv1 10s)")
	flags.DurationVar(&l.QueryInterval, "query-interval", 0, "the time between General Queries (default 125s)")
	flags.DurationVar(&l.QueryResponseInterval, "query-response-interval", 0, "the time to answer a General Query (default 10s)")
	flags.BoolVar(&l.AlwaysSendDone, "always-send-done", false, "send an MLDv1 Done even if another node reported the group last")
	flags.BoolVar(&l.StrictSSM, "strict-ssm", false, "refuse and ignore any-source joins in the SSM range")
	flags.StringArrayVar(&f.ssmRanges, "ssm-range", nil, "make `PREFIX` part of the SSM range, in place of ff3x::/96")
	flags.IntVar(&l.Limits.MaxGroups, "max-groups", 0, "join at most `N` groups (default 262144)")
	flags.IntVar(&l.Limits.MaxSources, "max-sources", 0, "allow `N` sources in a filter (default 4096)")
	flags.IntVar(&l.Limits.MaxQueriedSources, "max-queried-sources", 0, "remember `N` queried sources for a group (default 1024)")
	flags.IntVar(&l.Limits.MaxQueriedSourcesTotal, "max-queried-sources-total", 0, "remember `N` queried sources in all (default 65536)")
	flags.IntVar(&l.Limits.MaxAnswerRate, "max-answer-rate", 0, "answer Queries with at most `N` Reports a second (default 4096)")
	flags.BoolVar(&f.querier, "querier", false, "run the router side: query the link, and keep its table; the flags below need it")

	r, only := &f.router, pflag.NewFlagSet("router", pflag.ContinueOnError)
	only.SortFlags = false
	only.Var((*versionFlag)(&r.Version), "router-version", "the router's `VERSION`: 1, 2 to refuse MLDv1, or auto")
	only.DurationVar(&r.StartupQueryInterval, "startup-query-interval", 0, "the time between the first Queries (default: a quarter of --query-interval)")
	only.IntVar(&r.StartupQueryCount, "startup-query-count", 0, "start with `N` such Queries (default: --robustness)")
	only.DurationVar(&r.LastListenerQueryInterval, "last-listener-query-interval", 0, "the time between the Queries after a leave (default 1s)")
	only.IntVar(&r.LastListenerQueryCount, "last-listener-query-count", 0, "send `N` Queries after a leave (default: --robustness)")
	only.BoolVar(&r.ExplicitTracking, "explicit-tracking", false, "track each host, and prune at once when the last one leaves")
	only.IntVar(&r.Limits.MaxGroups, "router-max-groups", 0, "keep `N` groups in the table (default 65536)")
	only.IntVar(&r.Limits.MaxSources, "router-max-sources", 0, "keep `N` sources for a group (default 1024)")
	only.IntVar(&r.Limits.MaxSourcesTotal, "router-max-sources-total", 0, "keep `N` sources in all (default 1048576)")
	only.IntVar(&r.Limits.MaxTracked, "router-max-tracked", 0, "track `N` hosts and sources in all (default 262144)")
	flags.AddFlagSet(only)
	f.routerOnly = only
}

// resolve returns nil router options without --querier.
func (f *protocolFlags) resolve() (mldproto.Options, *mldproto.RouterOptions, error) {
	l, r := f.listener, f.router
	var err error
	if l.SSMRanges, err = parseEach("--ssm-range", f.ssmRanges, parseRange); err != nil {
		return l, nil, err
	}
	if err := l.Validate(); err != nil {
		return l, nil, err
	}
	if f.querier {
		r.Robustness, r.QueryInterval, r.QueryResponseInterval = l.Robustness, l.QueryInterval, l.QueryResponseInterval
		return l, &r, r.Validate()
	}
	f.routerOnly.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed {
			err = fmt.Errorf("--%s has no effect without --querier", flag.Name)
		}
	})
	return l, nil, err
}

func parseRange(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if err != nil {
		return p, fmt.Errorf("%q is not a prefix, such as ff3e::/96", text)
	}
	return p, nil
}

// versionNames is indexed by mldproto.Version.
var versionNames = []string{"auto", "1", "2"}

type versionFlag mldproto.Version

func (v *versionFlag) String() string { return versionNames[*v] }

func (v *versionFlag) Type() string { return "version" }

func (v *versionFlag) Set(text string) error {
	i := slices.Index(versionNames, text)
	if i < 0 {
		return fmt.Errorf("use one of %v", versionNames)
	}
	*v = versionFlag(i)
	return nil
}
