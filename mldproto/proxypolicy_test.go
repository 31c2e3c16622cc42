package mldproto_test

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func proxyGroup(group, wanted, forwarded string, refused mldproto.ProxyReason) mldproto.ProxyGroup {
	return mldproto.ProxyGroup{Group: ip(group), Wanted: filterOf(wanted), Forwarded: filterOf(forwarded), Refused: refused}
}

func TestARefusedJoinIsCountedShownAndNotReported(t *testing.T) {
	_, up, x, _ := newTrio(t, mldproto.ProxyOptions{MinScope: 5}, linkOptions{Deny: channels("H"), MaxGroups: 1})
	ctx, cancel := context.WithCancel(context.Background())
	events := x.Interface().Events(ctx)
	for range 2 {
		x.hears("IS_EX(ff04::7)", "IS_EX(H)", "IS_EX(ff02::fb)", "IS_EX(G)", "IS_IN(SSM a)")
	}
	up.reports(2*time.Second, "TO_EX(G)")
	for group, want := range map[string]string{"ff04::7": "", "H": "", "G": "x", "SSM": ""} {
		up.carries(stream("a", group), want)
	}
	up.drops(counts{mldproto.ProxyScope: 1, mldproto.ProxyUnwanted: 2})
	mldtest.Equal(t, "refusals", x.Counters().Refused, counts{mldproto.ProxyScope: 1, mldproto.ProxyDenied: 1, mldproto.ProxyGroupLimit: 1})
	mldtest.Equal(t, "groups", x.Snapshot().Groups, []mldproto.ProxyGroup{
		proxyGroup("ff04::7", "EX", "IN", mldproto.ProxyScope),
		proxyGroup("G", "EX", "EX", ""),
		proxyGroup("H", "EX", "IN", mldproto.ProxyDenied),
		proxyGroup("SSM", "IN a", "IN", mldproto.ProxyGroupLimit),
	})

	cancel()
	var refusals []string
	for ev := range events {
		if ev.Kind == mldproto.EventRefused {
			refusals = append(refusals, ev.String())
		}
	}
	mldtest.Equal(t, "events", refusals, []string{
		"refused (scope) the link's join of ff04::7 EXCLUDE{}",
		"refused (denied) the link's join of ff05::8 EXCLUDE{}",
		"refused (group_limit) the link's join of ff3e::1234 INCLUDE{2001:db8::a}",
	})
}

func TestAJoinPastTheLimitIsServedOnceAnotherGroupIsLeft(t *testing.T) {
	_, up, x, _ := newTrio(t, plain, linkOptions{MaxGroups: 1})
	x.hears("ALLOW(G a)", "TO_EX(H)", "ALLOW(G b)")
	up.reports(2*time.Second, "ALLOW(G a b)")
	x.hears("TO_IN(G)")
	up.reports(4*time.Second, "BLOCK(G a b)", "TO_EX(H)")
	up.carries(stream("a", "H"), "x")
}

func TestAllowAndDenyNarrowAJoinAndBindSendersToo(t *testing.T) {
	for _, c := range []struct{ allow, deny, join, report, passes string }{
		{"ff05::/16", "", "TO_EX(G)", "TO_EX(G)", "a b c"},
		{"H", "", "TO_EX(G)", "", ""},
		{"a@G b@ff00::/8 c@H", "", "TO_EX(G)", "ALLOW(G a b)", "a b"},
		{"a@G b@G", "b@G", "ALLOW(G a b c)", "ALLOW(G a)", "a"},
		{"", "a@ff05::/16", "TO_EX(G d)", "TO_EX(G a d)", "b c"},
		{"G", "ff05::/16", "ALLOW(G a)", "", ""},
	} {
		t.Run(c.allow+" but "+c.deny, func(t *testing.T) {
			_, up, x, _ := newTrio(t, plain, linkOptions{Allow: channels(c.allow), Deny: channels(c.deny)})
			x.hears(c.join)
			up.reports(2*time.Second, slices.DeleteFunc([]string{c.report}, func(r string) bool { return r == "" })...)
			for _, source := range []string{"a", "b", "c"} {
				down, back := "", ""
				if strings.Contains(c.passes, source) {
					down, back = "x", "up"
				}
				up.carries(stream(source, "G"), down)
				x.carries(stream(source, "G"), back)
			}
		})
	}
}

func TestTheUpstreamLinksListsKeepChannelsInside(t *testing.T) {
	g := newGateway(t, setup{}, plain)
	up, x, y := g.add("up", linkOptions{Upstream: true, Deny: channels("G b@H")}), g.add("x", linkOptions{}), g.add("y", linkOptions{})
	x.hears("TO_EX(G) TO_EX(H)")
	up.reports(2*time.Second, "TO_EX(H b)")
	up.carries(stream("a", "G"), "")
	y.carries(stream("a", "G"), "x")
	up.drops(counts{mldproto.ProxyDenied: 2})
}

func TestAStaticJoinNeedsNoListenerAndOutlastsOne(t *testing.T) {
	g := newGateway(t, setup{}, plain)
	x := g.add("x", linkOptions{MaxGroups: 1, Static: []mldproto.Membership{membership("G", "IN a"), membership("G", "IN b")}})
	up := g.add("up", linkOptions{Upstream: true})
	up.carries(stream("a", "G"), "x")
	x.hears("TO_EX(H)", "TO_EX(G a c)")
	up.reports(2*time.Second, "TO_EX(G c)", "TO_EX(H)")
	up.reports(time.Hour, "TO_IN(G a b)", "TO_IN(H)")
	up.carries(stream("b", "G"), "x")
	mldtest.Equal(t, "groups", x.Snapshot().Groups, []mldproto.ProxyGroup{{Group: ip("G"), Forwarded: filterOf("IN a b"), Static: true}})
}

func TestSSMMappingGivesASourceToHostsThatNameNone(t *testing.T) {
	for name, c := range map[string]struct {
		router               mldproto.RouterOptions
		join, refresh, leave string
	}{
		"an MLDv1 host":      {mldproto.RouterOptions{}, "Report1(SSM)", "Report1(SSM)", "Done(SSM)"},
		"an MLDv1 link":      {mldproto.RouterOptions{Version: mldproto.MLDv1}, "Report1(SSM)", "Report1(SSM)", "Done(SSM)"},
		"an any-source host": {mldproto.RouterOptions{}, "TO_EX(SSM)", "IS_EX(SSM)", "TO_IN(SSM)"},
		"a tracked host":     {mldproto.RouterOptions{ExplicitTracking: true}, "TO_EX(SSM)", "IS_EX(SSM)", "TO_IN(SSM)"},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGateway(t, setup{mld: mldproto.Options{StrictSSM: true}}, mldproto.ProxyOptions{SSMMap: channels("a@ff3e::/96 b@SSM c@G")})
			up, x := g.add("up", linkOptions{Upstream: true}), g.add("x", linkOptions{Router: c.router})
			x.hears(c.join)
			up.reports(2*time.Second, "ALLOW(SSM a b)")
			for range 3 {
				up.reports(200 * time.Second)
				x.hears(c.refresh)
			}
			up.carries(stream("a", "SSM"), "x")
			up.carries(stream("c", "SSM"), "")
			x.hears(c.leave)
			up.reports(4*time.Second, "BLOCK(SSM a b)")
		})
	}
}

func TestAnMLDv1HostKeepsItsMappedStreamWhenAnotherLeaves(t *testing.T) {
	g, up, x, _ := newTrio(t, mldproto.ProxyOptions{SSMMap: channels("a@SSM")}, linkOptions{})
	old := newHost(t, setup{bare: true, mld: mldproto.Options{Version: mldproto.MLDv1}})
	old.addAddress(nic, "fe80::6")
	old.given("SSM", "EX")
	x.hears("Report1(SSM)", "Done(SSM)")
	for range 100 {
		g.pass(tick)
		for _, w := range x.take() {
			old.inject(w.packet)
		}
		old.clock.Advance(tick)
		for _, w := range old.take() {
			x.inject(w.packet)
		}
		up.carries(stream("a", "SSM"), "x")
	}
}

func TestAMappedJoinKeepsItsExclusionsAndOtherHostsSources(t *testing.T) {
	_, up, x, _ := newTrio(t, mldproto.ProxyOptions{SSMMap: channels("a@SSM b@SSM")}, linkOptions{})
	x.hears("ALLOW(SSM c)", "IS_EX(SSM b)")
	up.reports(5*time.Second, "ALLOW(SSM a c)")
}

func TestFastLeaveStopsTheStreamAtOnce(t *testing.T) {
	_, up, x, _ := newTrio(t, plain, linkOptions{Router: mldproto.RouterOptions{ExplicitTracking: true}})
	x.hears("ALLOW(G a)")
	x.inject(message("ALLOW(G a)", from("fe80::2")))
	up.reports(2*time.Second, "ALLOW(G a)")
	x.hears("BLOCK(G a)")
	up.carries(stream("a", "G"), "x")
	x.inject(message("BLOCK(G a)", from("fe80::2")))
	up.carries(stream("a", "G"), "")
	up.reports(0, "BLOCK(G a)")
}

func TestNonsenseProxyOptionsAreRefusedByName(t *testing.T) {
	g := newGateway(t, setup{}, plain)
	start := func(o mldproto.ProxyOptions) error {
		_, err := mldproto.StartProxy(g.stack, o)
		return err
	}
	add := func(o linkOptions) error {
		_, err := g.proxy.AddLink(nic, o)
		return err
	}
	for phrase, err := range map[string]error{
		"lowest scope 2":        start(mldproto.ProxyOptions{MinScope: 2}),
		"batch time is -1ns":    start(mldproto.ProxyOptions{Batch: -1}),
		"batch time is 101ms":   start(mldproto.ProxyOptions{Batch: 101 * time.Millisecond}),
		"Batch cannot change":   g.proxy.Update(mldproto.ProxyOptions{Batch: time.Millisecond}),
		"names no source":       start(mldproto.ProxyOptions{SSMMap: channels("SSM")}),
		"not an IPv6 address":   start(mldproto.ProxyOptions{Reflect: []netip.Addr{{}}}),
		"2001:db8::/32 is not":  add(linkOptions{Allow: channels("2001:db8::/32")}),
		"invalid Prefix":        add(linkOptions{Deny: []mldproto.Channels{{}}}),
		"not a unicast address": add(linkOptions{Deny: channels("H@G")}),
		"the link's groups":     add(linkOptions{MaxGroups: -1}),
		"the link's queue":      add(linkOptions{QueueBytes: -1}),
		"robustness":            add(linkOptions{Router: mldproto.RouterOptions{Robustness: -1}}),
		"downstream links only": add(linkOptions{Upstream: true, MaxGroups: 1}),
		"wants no source":       add(linkOptions{Static: []mldproto.Membership{membership("G", "IN")}}),
		"is not reflected":      add(linkOptions{Static: []mldproto.Membership{membership(mDNS, "EX")}}),
	} {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v, want an error with %q", err, phrase)
		}
	}
	mldtest.Equal(t, "links", len(g.proxy.Links()), 0)
}

func TestAJoinThatIsLeftWhileItWaitsHoldsUpNoOther(t *testing.T) {
	_, up, x, _ := newTrio(t, plain, linkOptions{MaxGroups: 1, Router: mldproto.RouterOptions{ExplicitTracking: true}})
	x.hears("ALLOW(G a)", "ALLOW(H a)", "ALLOW(SSM a)", "BLOCK(SSM a)", "BLOCK(G a)")
	up.carries(stream("a", "H"), "x")
}
