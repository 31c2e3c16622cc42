package proxy

import (
	"context"
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"go.uber.org/goleak"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

func TestAThousandPeersAreAllWatchedButHaveFewLabelsWhoseCountsStay(t *testing.T) {
	defer goleak.VerifyNone(t)
	const count = 1000
	g, err := stack.NewGateway(stack.GatewayOptions{})
	if err != nil {
		t.Fatal(err)
	}
	defer g.Close()
	in := &instance{links: newLinkTable(), log: slog.Default()}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	queries := func() (total uint64, labels int) {
		series := in.Status(control.Whole).Proxy.Series
		for _, s := range series {
			total += s.Counters["queries_sent"]
		}
		return total, len(series)
	}

	for i, a := 0, netip.MustParseAddr("10.0.0.1"); i < count; i, a = i+1, a.Next() {
		endpoint := traffic.NewMeter(channel.New(64, 1500, ""), traffic.NewFlowBudget(1))
		nic, err := g.AddLink(endpoint, stack.LinkOptions{SkipDAD: true})
		if err != nil {
			t.Fatal(err)
		}
		in.links.attach(in.links.add(a.String(), control.RolePeer), nic, endpoint)
	}
	before, labels := queries()
	if links := in.Status(control.Whole).Proxy.Links; len(links) != count || links[9].Name != "10.0.0.10" || labels != labelledPeers+1 || before < count {
		t.Fatalf("%d links, %d labels and %d Queries", len(links), labels, before)
	}

	events, gone := in.Events(ctx), map[string]bool{}
	for _, l := range in.links.all() {
		nic := l.currentNIC()
		in.links.detach(nic)
		nic.Remove()
	}
	in.links.endSubscriptions()
	for ev := range events {
		if ev.Kind == string(linkRemoved) {
			gone[ev.Link] = true
		}
	}
	if after, labels := queries(); len(gone) != count || after < before || labels != labelledPeers+1 || len(in.links.all()) > 0 {
		t.Errorf("%d peers were seen to go, and left %d labels with %d of %d Queries", len(gone), labels, after, before)
	}
}

func TestRatesFallToZeroAndDropsGrowOld(t *testing.T) {
	var r rates
	l := drops[string]{}
	start := time.Now()
	for second, step := range []struct {
		packets    uint64
		rate, idle float64
	}{{10, 10, 0}, {20, 20, 0}, {50, 30, 0}, {50, 0, 1}, {0, 0, 2}, {5, 5, 0}} {
		now, link := start.Add(time.Duration(second)*time.Second), control.ProxyLink{}
		r.observe(now, mldproto.ProxyLinkCounters{Forwarded: step.packets})
		r.describe(&link)
		l.observe(now, map[string]uint64{"scope": step.packets, "never": 0})
		if drops := l.describe(now, "", nil); link.ForwardedRate != step.rate || len(drops) != 1 || float64(drops[0].Idle) != step.idle {
			t.Errorf("second %d: the rate is %v, and the drops are %v", second, link.ForwardedRate, drops)
		}
	}
}

func TestTotalsCostTheSameWhateverIsJoined(t *testing.T) {
	cost := func(groups int) (allocations float64) {
		g, err := stack.NewGateway(stack.GatewayOptions{})
		if err != nil {
			t.Fatal(err)
		}
		defer g.Close()
		in := &instance{links: newLinkTable(), log: slog.Default()}
		add := func(role string, options mldproto.ProxyLinkOptions) {
			endpoint := traffic.NewMeter(channel.New(64, 1500, ""), traffic.NewFlowBudget(1))
			nic, err := g.AddLink(endpoint, stack.LinkOptions{SkipDAD: true, Proxy: options})
			if err != nil {
				t.Fatal(err)
			}
			in.links.attach(in.links.add(role, role), nic, endpoint)
		}
		var static []mldproto.Membership
		for group := netip.MustParseAddr("ff3e::1"); len(static) < groups; group = group.Next() {
			static = append(static, mldproto.Membership{Group: group, Filter: mldproto.Include(netip.MustParseAddr("2001:db8::a"))})
		}
		add(control.RoleUpstream, mldproto.ProxyLinkOptions{Upstream: true})
		add(control.RolePeer, mldproto.ProxyLinkOptions{Static: static})
		if s := in.Status(control.Totals); s.GroupCount != groups+2 {
			t.Errorf("%d groups are counted as %d", groups, s.GroupCount)
		}
		return testing.AllocsPerRun(100, func() { in.Status(control.Totals) })
	}
	if few, many := cost(1), cost(2000); many > few+500 {
		t.Errorf("%v allocations with one group, and %v with many", few, many)
	}
}
