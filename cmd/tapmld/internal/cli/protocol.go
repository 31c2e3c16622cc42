package cli

import (
	"fmt"
	"net/netip"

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
	flags.Var((*intFlag)(&l.Robustness), "robustness", "send each change, and each specific Query, `N` times (default 2)")
	flags.Var((*durationFlag)(&l.UnsolicitedReportInterval), "unsolicited-report-interval", "the longest `TIME` before a change is repeated (default 1s; MLDv1 10s)")
	flags.Var((*durationFlag)(&l.QueryInterval), "query-interval", "the `TIME` between General Queries (default 125s)")
	flags.Var((*durationFlag)(&l.QueryResponseInterval), "query-response-interval", "the `TIME` to answer a General Query (default 10s)")
	flags.BoolVar(&l.AlwaysSendDone, "always-send-done", false, "send an MLDv1 Done even if another node reported the group last")
	flags.BoolVar(&l.StrictSSM, "strict-ssm", false, "refuse and ignore any-source joins in the SSM range")
	flags.StringArrayVar(&f.ssmRanges, "ssm-range", nil, "make `PREFIX` part of the SSM range, in place of ff3x::/96")
	flags.Var((*intFlag)(&l.Limits.MaxGroups), "max-groups", "join at most `N` groups (default 262144)")
	flags.Var((*intFlag)(&l.Limits.MaxSources), "max-sources", "allow `N` sources in a filter (default 4096)")
	flags.Var((*intFlag)(&l.Limits.MaxQueriedSources), "max-queried-sources", "remember `N` queried sources for a group (default 1024)")
	flags.Var((*intFlag)(&l.Limits.MaxQueriedSourcesTotal), "max-queried-sources-total", "remember `N` queried sources in all (default 65536)")
	flags.Var((*intFlag)(&l.Limits.MaxAnswerRate), "max-answer-rate", "answer Queries with at most `N` Reports a second (default 4096)")
	flags.BoolVar(&f.querier, "querier", false, "run the router side: query the link, and keep its table; the flags below need it")

	r, only := &f.router, pflag.NewFlagSet("router", pflag.ContinueOnError)
	only.SortFlags = false
	only.Var((*versionFlag)(&r.Version), "router-version", "the router's `VERSION`: 1, 2 to refuse MLDv1, or auto")
	only.Var((*durationFlag)(&r.StartupQueryInterval), "startup-query-interval", "the `TIME` between the first Queries (default: a quarter of --query-interval)")
	only.Var((*intFlag)(&r.StartupQueryCount), "startup-query-count", "start with `N` such Queries (default: --robustness)")
	only.Var((*durationFlag)(&r.StartupResponseInterval), "startup-response-interval", "the `TIME` to answer one (default: --query-response-interval; for peers 2s)")
	only.Var((*durationFlag)(&r.LastListenerQueryInterval), "last-listener-query-interval", "the `TIME` between the Queries after a leave (default 1s)")
	only.Var((*intFlag)(&r.LastListenerQueryCount), "last-listener-query-count", "send `N` Queries after a leave (default: --robustness)")
	only.BoolVar(&r.ExplicitTracking, "explicit-tracking", false, "track each host, and prune at once when the last one leaves")
	only.Var((*intFlag)(&r.Limits.MaxGroups), "router-max-groups", "keep `N` groups in the table (default 65536)")
	only.Var((*intFlag)(&r.Limits.MaxSources), "router-max-sources", "keep `N` sources for a group (default 1024)")
	only.Var((*intFlag)(&r.Limits.MaxSourcesTotal), "router-max-sources-total", "keep `N` sources in all (default 1048576)")
	only.Var((*intFlag)(&r.Limits.MaxTracked), "router-max-tracked", "track `N` hosts and sources in all (default 262144)")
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
