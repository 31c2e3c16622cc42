package mldproto_test

import (
	"context"
	"iter"
	"maps"
	"net/netip"
	"strings"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// tableOf returns the router's filters, but for link-scope groups.
func tableOf(r *mldproto.Router) map[netip.Addr]mldproto.Filter {
	table := map[netip.Addr]mldproto.Filter{}
	for _, g := range r.Snapshot().Groups {
		if !g.Group.IsLinkLocalMulticast() {
			table[g.Group] = g.Filter
		}
	}
	return table
}

func TestTheRouterJoinsItsGroupsAndHearsItsOwnListener(t *testing.T) {
	h := newHost(t, setup{mld: mldproto.Options{Limits: mldproto.Limits{MaxGroups: 1}}})
	h.given("G", "IN a")
	router := h.startRouter(mldproto.RouterOptions{})
	h.reports(10*time.Second, append(twice("TO_EX(ff02::2)", "TO_EX(ff02::16)"),
		"IS_EX(ff02::2)", "IS_EX(ff02::16)", "IS_EX("+ourSolicited+")", "IS_IN(G a)")...)
	h.wait(time.Hour)
	mldtest.Equal(t, "table", tableOf(router), map[netip.Addr]mldproto.Filter{ip("G"): filterOf("IN a")})

	_, err := h.mld().StartRouter(mldproto.RouterOptions{})
	wantError(t, "a second router", err, mldproto.ErrRouterRunning)
	router.Stop()
	h.sends(time.Hour, twice("TO_IN(ff02::2) TO_IN(ff02::16)")...)
}

func TestSpecificQueriesGoFromLinkLocalToTheGroup(t *testing.T) {
	h := newHost(t, setup{bare: true})
	h.addAddress(nic, "a")
	h.addAddress(nic, ourLinkLocal)
	h.startRouter(mldproto.RouterOptions{})
	h.wait(time.Minute)
	h.hear("TO_EX(ff0e::2)", "TO_IN(ff0e::2)")
	log := h.wait(0)
	log.Want(t, "Q(ff0e::2)")
	mldtest.Equal(t, "addresses", mldtest.Names(log[0].Src, log[0].Dst), ourLinkLocal+" ff0e::2")
}

func TestTheRouterWaitsForALinkLocalAddress(t *testing.T) {
	h := newHost(t, setup{bare: true, ip: withDAD})
	router := h.startRouter(mldproto.RouterOptions{})
	h.addAddress(nic, ourLinkLocal)
	h.wait(2*time.Second - 1).Only(wire.QueryV2).Want(t)
	mldtest.Equal(t, "state", router.Snapshot(), mldproto.RouterSnapshot{Role: mldproto.RoleWaiting, Robustness: 2, QueryInterval: 125 * time.Second})
	h.wait(1).Only(wire.QueryV2).Want(t, "Q()")
	mldtest.Equal(t, "role", router.Snapshot().Role, mldproto.RoleQuerier)

	must(t, h.stack.DisableNIC(nic))
	mldtest.Equal(t, "role", router.Snapshot().Role, mldproto.RoleWaiting)
}

func TestInvalidReportsChangeNothing(t *testing.T) {
	h := newHost(t, setup{})
	router := h.startRouter(mldproto.RouterOptions{})
	for _, packet := range [][]byte{
		message("TO_EX(G)", from("::")), message("Report1(G)", from("::")), message("TO_EX(G)", from("a")), message("TO_EX(G)", to("fe80::6")),
		patched("TO_EX(G)", 7, 2), patched("TO_EX(G)", 42, 1), patched("TO_EX(G)", 49, 1),
	} {
		h.inject(packet)
	}
	mldtest.Equal(t, "table", tableOf(router), nil)
	h.inject(message("TO_EX(G)", to(ourLinkLocal)))
	h.hear("Report1(H)") // To a group that this node is not in.
	mldtest.Equal(t, "groups", len(tableOf(router)), 2)
}

func TestTheSnapshotTellsTimersAndReporters(t *testing.T) {
	h := newHost(t, setup{})
	router := h.startRouter(mldproto.RouterOptions{ExplicitTracking: true})
	h.hear("Q()", "TO_EX(G b)")
	h.wait(10 * time.Second)
	h.inject(message("ALLOW(G a)", from("fe80::2")))
	s := router.Snapshot()
	mldtest.Equal(t, "election", string(s.Role)+" "+s.Querier.String(), "non-querier fe80::1")
	mldtest.Equal(t, "G", s.Groups[len(s.Groups)-1], mldproto.RouterGroup{
		Group: ip("G"), Filter: filterOf("EX b"), TimeLeft: 260 * time.Second, Version: mldproto.MLDv2, LastReporter: ip("fe80::2"),
		Timers: []mldproto.SourceTimer{{Source: ip("a"), TimeLeft: 270 * time.Second}},
		Hosts:  []mldproto.HostFilter{{Host: ip("fe80::1"), Filter: filterOf("EX b")}, {Host: ip("fe80::2"), Filter: filterOf("IN a")}},
	})
}

func TestRouterVersionsIgnoreAndWarn(t *testing.T) {
	for version, c := range map[mldproto.Version]struct {
		query, warning string
		groups         string
	}{
		0:              {"Q1()", "another router speaks MLDv1", "G H"},
		mldproto.MLDv1: {"Q()", "another router speaks MLDv2", "G"},
		mldproto.MLDv2: {"Q1()", "another router speaks MLDv1", "H"},
	} {
		h := newHost(t, setup{})
		router := h.startRouter(mldproto.RouterOptions{Version: version})
		h.hear("Report1(G)", "TO_EX(H)", c.query, c.query)
		want := map[netip.Addr]mldproto.Filter{}
		for _, group := range strings.Fields(c.groups) {
			want[ip(group)] = mldproto.Exclude()
		}
		mldtest.Equal(t, version.String()+" table", tableOf(router), want)
		mldtest.Equal(t, version.String()+" warnings", h.log.count(c.warning), 1)
		mldtest.Equal(t, version.String()+" drops", int(h.mld().Counters().Dropped[mldproto.DropVersion]), 2-len(want))
	}
}

// follow returns a function that takes one step of a loop over the changes.
func follow(t *testing.T, r *mldproto.Router) func() (string, bool) {
	next, stop := iter.Pull(r.Changes(context.Background()))
	t.Cleanup(stop)
	return func() (string, bool) {
		for {
			m, ok := next()
			if !ok || !m.Group.IsLinkLocalMulticast() {
				return mldtest.Names(m.Group.As16()) + " " + m.Filter.String(), ok
			}
		}
	}
}

func TestASlowFollowerEndsWithTheRightView(t *testing.T) {
	h := newHost(t, setup{})
	router := h.startRouter(mldproto.RouterOptions{ExplicitTracking: true})
	h.hear("ALLOW(G a)")
	next := follow(t, router)
	want := func(text string) {
		t.Helper()
		got, _ := next()
		mldtest.Equal(t, "change", got, text)
	}
	want("G INCLUDE{2001:db8::a}")

	for i := range 10_000 { // All this comes and goes unseen.
		group := mldtest.NthGroup(i).String()
		h.hear("TO_EX("+group+")", "TO_IN("+group+")")
	}
	h.hear("ALLOW(G b)", "TO_EX(H)", "TO_EX(G c)")
	want("G EXCLUDE{2001:db8::c}")
	want("H EXCLUDE{}")
	h.hear("IS_EX(G c)", "TO_IN(H)")
	want("H INCLUDE{}")
}

func TestStoppingTheRouterEmptiesItAndTellsFollowers(t *testing.T) {
	for name, stop := range map[string]func(*host, *mldproto.Router){
		"Stop":        func(_ *host, r *mldproto.Router) { r.Stop() },
		"remove NIC":  func(h *host, _ *mldproto.Router) { must(t, h.stack.RemoveNIC(nic)) },
		"close stack": func(h *host, _ *mldproto.Router) { h.stack.Close() },
	} {
		h := newHost(t, setup{})
		router := h.startRouter(mldproto.RouterOptions{})
		h.hear("TO_EX(G)")
		next := follow(t, router)
		next()
		stop(h, router)

		gone, _ := next()
		_, more := next()
		mldtest.Equal(t, name, gone, "G INCLUDE{}")
		mldtest.Equal(t, name+": more, wanted", []bool{more, router.Wants(ip("a"), ip("G"))}, []bool{false, false})
		mldtest.Equal(t, name, router.Snapshot(), mldproto.RouterSnapshot{Role: mldproto.RoleStopped})
	}
}

func TestChangesEndsWithItsContext(t *testing.T) {
	h := newHost(t, setup{})
	router := h.startRouter(mldproto.RouterOptions{})
	h.hear("TO_EX(G)")
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	seen := map[netip.Addr]bool{}
	for m := range router.Changes(ctx) {
		seen[m.Group] = true
		time.AfterFunc(10*time.Millisecond, cancel)
	}
	maps.DeleteFunc(seen, func(group netip.Addr, _ bool) bool { return group.IsLinkLocalMulticast() })
	mldtest.Equal(t, "groups", seen, map[netip.Addr]bool{ip("G"): true})
}

func TestNonsenseOptionsAreRefusedByName(t *testing.T) {
	h := newHost(t, setup{})
	for want, options := range map[string]mldproto.RouterOptions{
		"query response interval 10s must be shorter than query interval 10s":   {QueryInterval: 10 * time.Second},
		"query response interval 3m0s must be shorter than query interval 2m5s": {QueryResponseInterval: 3 * time.Minute},
		"robustness -1 is not between 1 and 255":                                {Robustness: -1},
		"query interval 9h0m0s is not between":                                  {QueryInterval: 9 * time.Hour},
		"query response interval 1m6s is not between 1ms and 1m5.535s":          {Version: mldproto.MLDv1, QueryResponseInterval: 66 * time.Second},
		"startup query interval 3m0s is not between 1ms and 2m5s":               {StartupQueryInterval: 3 * time.Minute},
		"last listener query interval 1µs":                                      {LastListenerQueryInterval: time.Microsecond},
		"version 3":                                                             {Version: 3},
		"explicit tracking needs MLDv2":                                         {Version: mldproto.MLDv1, ExplicitTracking: true},
		"groups: -5":                                                            {Limits: mldproto.RouterLimits{MaxGroups: -5}},
	} {
		if _, err := h.mld().StartRouter(options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q", err, want)
		}
	}
	for want, options := range map[string]mldproto.Options{
		"robustness 256":                     {Robustness: 256},
		"unsolicited report interval -1s":    {UnsolicitedReportInterval: -time.Second},
		"2001:db8::/32 is not an IPv6 multi": {StrictSSM: true, SSMRanges: []netip.Prefix{netip.MustParsePrefix("2001:db8::/32")}},
	} {
		if _, err := mldproto.NewProtocolWithOptions(ipv6.Options{}, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q", err, want)
		}
	}
	h.sends(time.Hour)
}

func TestImpossibleSourcesAreSkippedAndTheRestIsKept(t *testing.T) {
	const impossible = ":: H ::ffff:192.0.2.1"
	for record, want := range map[string]string{"IS_IN": "IN a", "ALLOW": "IN a", "TO_IN": "IN a", "IS_EX": "EX a", "TO_EX": "EX a"} {
		h := newHost(t, setup{})
		router := h.startRouter(mldproto.RouterOptions{ExplicitTracking: true})
		h.wait(time.Minute)
		h.hear(record + "(G a " + impossible + ")")
		groups := router.Snapshot().Groups
		group := groups[len(groups)-1] // The router's own groups sort first.
		mldtest.Equal(t, "the table's and the host's filter", []mldproto.Filter{group.Filter, group.Hosts[0].Filter}, []mldproto.Filter{filterOf(want), filterOf(want)})
		mldtest.Equal(t, "counted", h.mld().Counters().RouterIgnoredSources, 3)
		mldtest.Must(t, h.listen().SetFilter(nic, group.Group, group.Filter))
	}
}
