package mldproto_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

var plain mldproto.ProxyOptions

func TestAProxyQueriesDownstreamAndNeverUpstream(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	g.pass(200 * time.Second)
	queries := func(s *side) int { return len(g.decode(g.clock.NowMonotonic(), s.take()).Only(wire.QueryV2)) }
	mldtest.Equal(t, "Queries upstream and downstream", []int{queries(up), queries(x)}, []int{0, 2})
	mldtest.Equal(t, "listening interval", x.Router().ListeningInterval(), 270*time.Second)
	if _, err := up.Interface().StartRouter(mldproto.RouterOptions{}); err == nil || up.Router() != nil {
		t.Fatal("the upstream link has a router")
	}
}

func TestDownstreamTablesAreMergedAndReportedAsOneHosts(t *testing.T) {
	_, up, x, y := newTrio(t, plain, linkOptions{})
	x.hears("ALLOW(G a b)")
	up.reports(0, "ALLOW(G a b)")
	up.reports(time.Second, "ALLOW(G a b)")
	y.hears("ALLOW(G b c)")
	up.reports(2*time.Second, "ALLOW(G c)")
	x.hears("TO_EX(H a b)")
	up.reports(2*time.Second, "TO_EX(H a b)")
	y.hears("ALLOW(H b)")
	up.reports(2*time.Second, "ALLOW(H b)")

	up.hears("Q(H)")
	up.g.pass(time.Second)
	up.g.decode(up.g.clock.NowMonotonic(), up.take()).Want(t, "IS_EX(H a)")

	y.hears("Report1(G)") // This is the example of §4.1.
	up.reports(2*time.Second, "TO_EX(G)")
}

func TestARequestedSourceIsNotExcludedUpstream(t *testing.T) {
	_, up, x, _ := newTrio(t, plain, linkOptions{})
	x.hears("ALLOW(G a)", "IS_EX(G a b)")
	up.reports(2*time.Second, "TO_EX(G b)")
	up.carries(stream("a", "G"), "x")
	up.carries(stream("b", "G"), "")
}

func TestAnMLDv1UpstreamHearsOnlyOfGroupsThatComeAndGo(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	sent := func(d time.Duration) []string {
		g.pass(d)
		return slices.Compact(g.decode(g.clock.NowMonotonic(), up.take()).Texts())
	}
	up.hears("Q1()")
	sent(2 * time.Second)
	x.hears("ALLOW(G a)")
	mldtest.Equal(t, "after a join", sent(15*time.Second), []string{"Report1(G)"})
	x.hears("ALLOW(G b)")
	mldtest.Equal(t, "after another source", sent(15*time.Second), nil)
	up.carries(stream("c", "G"), "")
	x.hears("TO_IN(G)")
	mldtest.Equal(t, "after the leave", sent(3*time.Second), []string{"Done(G)"})
}

func TestMergedListsMayPassOneSocketsLimits(t *testing.T) {
	g := newGateway(t, setup{mld: mldproto.Options{Limits: mldproto.Limits{MaxSources: 2, MaxGroups: 1}}}, plain)
	up, x, y := g.add("up", linkOptions{Upstream: true}), g.add("x", linkOptions{}), g.add("y", linkOptions{})
	x.hears("ALLOW(G a b) TO_EX(H)")
	y.hears("ALLOW(G c d)")
	up.reports(2*time.Second, "ALLOW(G a b c d)", "TO_EX(H)")
	mldtest.Must(t, g.listen().JoinGroup(up.NIC(), ip("ff05::9"))) // The proxy's groups take none of the sockets' room.
}

func TestOneLinksLeaveLeavesNoGapOnAnother(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{})
	x.hears("TO_EX(G)")
	y.hears("TO_EX(G)")
	up.reports(2*time.Second, "TO_EX(G)")
	x.hears("TO_IN(G)")
	for i := range 40 {
		up.carries(stream("a", "G"), map[bool]string{true: "x y", false: "y"}[i < 20])
		g.pass(100 * time.Millisecond)
	}
	up.reports(0)
	y.hears("TO_IN(G)")
	up.reports(2*time.Second, "TO_IN(G)")
	up.carries(stream("a", "G"), "")
}

func TestALeaveAndAJoinAtOnceKeepTheStream(t *testing.T) {
	for name, options := range map[string]linkOptions{"slow": {}, "fast leave": {Router: mldproto.RouterOptions{ExplicitTracking: true}}} {
		t.Run(name, func(t *testing.T) {
			g, up, x, _ := newTrio(t, plain, options)
			x.hears("TO_EX(G)")
			g.pass(2 * time.Second)
			x.hears("TO_IN(G)", "TO_EX(G)")
			g.pass(0)
			x.hears("IS_EX(G)") // This answers the Query that the leave drew.
			for range 100 {
				up.carries(stream("a", "G"), "x")
				g.pass(100 * time.Millisecond)
			}
			if !slices.ContainsFunc(up.Interface().Snapshot().Groups, func(m mldproto.Membership) bool { return m.Group == ip("G") }) {
				t.Fatal("the group was left upstream")
			}
		})
	}
}

func TestALateReportLeavesNoGap(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{Router: mldproto.RouterOptions{Robustness: 1, QueryInterval: 20 * time.Second}})
	x.hears("TO_EX(G)") // The first Query left 4 s ago.
	up.reports(2*time.Second, "TO_EX(G)")
	for second := 7; second < 100; second++ {
		// Listeners have 10 s. This one answers one Query at once, and the next after 11 s.
		if g.pass(time.Second); second%40 == 20 || second > 40 && second%40 == 11 {
			x.hears("IS_EX(G)")
		}
		up.carries(stream("a", "G"), "x")
	}
	up.reports(0)
}

func TestTheVeryNextPacketAfterAJoinIsForwarded(t *testing.T) {
	_, up, x, y := newTrio(t, plain, linkOptions{})
	up.carries(stream("a", "G"), "")
	x.hears("TO_EX(G)")
	up.carries(stream("a", "G"), "x")
	up.carries(stream("b", "G"), "x")
	y.hears("ALLOW(G c)")
	up.carries(stream("c", "G"), "x y")
	up.drops(counts{mldproto.ProxyUnwanted: 1})
}

func TestDownstreamSendersReachTheUpstreamAndTheLinksThatWantThem(t *testing.T) {
	_, _, x, y := newTrio(t, plain, linkOptions{})
	x.carries(stream("a", "G"), "up")
	x.hears("TO_EX(G)")
	y.hears("ALLOW(G a)")
	x.carries(stream("a", "G"), "up y")
	x.carries(stream("b", "G"), "up")
}

func TestAFirstPacketOnTheWrongLinkChangesNothing(t *testing.T) {
	_, up, x, y := newTrio(t, plain, linkOptions{})
	x.hears("ALLOW(G a)")
	y.carries(stream("a", "G"), "up x")
	up.carries(stream("a", "G"), "x")
}

func TestASourceWithNoRouteIsForwarded(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	g.addAddress(up.NIC(), "2001:db8:1::5")
	g.stack.SetRouteTable(nil)
	x.hears("TO_EX(G)")
	up.carries(stream("2001:db8:ffff::a", "G"), "x")
}

func TestOnlyTheQuerierForwards(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{})
	x.hears("TO_EX(G)", "Q()")
	y.hears("TO_EX(G)")
	up.carries(stream("a", "G"), "y")
	x.carries(stream("a", "G"), "") // The querier has forwarded it there, so it must not come round again.
	x.drops(counts{mldproto.ProxyNotQuerier: 2})
	mldtest.Equal(t, "forwarding", x.Snapshot().Forwarding, false)

	g.pass(255 * time.Second)
	up.carries(stream("a", "G"), "x y")
}

func TestAlwaysForwardOverridesTheElection(t *testing.T) {
	_, up, x, _ := newTrio(t, plain, linkOptions{AlwaysForward: true})
	x.hears("TO_EX(G)", "Q()")
	mldtest.Equal(t, "role", x.Router().Snapshot().Role, mldproto.RoleNonQuerier)
	up.carries(stream("a", "G"), "x")
	x.carries(stream("b", "G"), "up")
}

func TestAStrictProxyServesSSMGroupsBySourceOnly(t *testing.T) {
	g := newGateway(t, setup{mld: mldproto.Options{StrictSSM: true}}, plain)
	up, x, y := g.add("up", linkOptions{Upstream: true}), g.add("x", linkOptions{}), g.add("y", linkOptions{})
	x.hears("Report1(SSM)", "TO_EX(SSM)")
	y.hears("ALLOW(SSM a)")
	up.reports(2*time.Second, "ALLOW(SSM a)")
	up.carries(stream("a", "SSM"), "y")
	_, err := g.proxy.AddLink(nic, linkOptions{Static: []mldproto.Membership{membership("SSM", "EX")}})
	wantError(t, "a static join of all sources", err, mldproto.ErrWrongMode)
}

func TestLinkScopeGroupsAreNeverReportedUpstream(t *testing.T) {
	_, up, x, y := newTrio(t, plain, linkOptions{})
	x.hears("TO_EX(ff02::fb) TO_EX(ff02::1:ff00:1) ALLOW(ff32::9 a)")
	up.reports(2 * time.Second)
	up.carries(stream("a", "ff02::fb"), "")
	y.carries(stream("a", "ff32::9"), "")
	mldtest.Equal(t, "groups", x.Snapshot().Groups, nil)
}

func TestOwnSocketsAreMembersOfTheirLink(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{})
	conn, got := g.listen(), g.stack.Stats().UDP.PacketsReceived
	mldtest.Must(t, conn.JoinSourceSpecificGroup(x.NIC(), ip("G"), ip("a")))
	mldtest.Must(t, conn.JoinGroup(up.NIC(), ip("H")))
	up.reports(2*time.Second, "ALLOW(G a)", "TO_EX(H)")
	for i, c := range []struct {
		from          *side
		group, others string
	}{{up, "G", "x"}, {x, "G", "up"}, {y, "G", "up x"}, {up, "H", ""}, {y, "H", "up"}} {
		c.from.carries(stream("a", c.group), c.others)
		mldtest.Equal(t, fmt.Sprint("datagrams after one from ", c.from.name), got.Value(), uint64(i+1))
		_, d, err := conn.ReadDatagram(nil)
		mldtest.Must(t, err)
		mldtest.Equal(t, "group", d.Destination, ip(c.group))
	}

	g.addAddress(y.NIC(), "a")
	mldtest.Must(t, conn.SetMulticastInterface(y.NIC()))
	mldtest.Must(t, conn.SetMulticastHopLimit(2))
	_, err := conn.WriteTo([]byte("hello"), udpAddr("G", ""))
	mldtest.Must(t, err)
	mldtest.Equal(t, "links that got our own datagram", g.reached(), "up x y")
	mldtest.Equal(t, "datagrams", got.Value(), 6)
}

func TestAProxyDoesNotListenToWhatItOnlyForwards(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	g.addAddress(up.NIC(), "2001:db8::5")
	x.hears("TO_EX(G)")
	ep, err := g.stack.NewEndpoint(header.UDPProtocolNumber, header.IPv6ProtocolNumber, new(waiter.Queue))
	must(t, err)
	must(t, ep.Bind(tcpip.FullAddress{Port: port}))  // Unlike a Conn, it takes any group that the NIC is in.
	up.carries(withHopLimit(8, ping("a", "G")), "x") // An answer would show on the upstream link.
	up.carries(stream("a", "G"), "x")
	mldtest.Equal(t, "packets that netstack saw", g.stack.Stats().IP.InvalidDestinationAddressesReceived.Value(), 0)
	mldtest.Equal(t, "datagrams", len(drain(ep)), 0)

	must(t, g.stack.JoinGroup(header.IPv6ProtocolNumber, up.NIC(), address("G")))
	up.carries(stream("a", "G"), "x")
	mldtest.Equal(t, "datagrams once the node has joined", len(drain(ep)), 1)
}
