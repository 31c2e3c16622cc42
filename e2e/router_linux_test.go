package e2e

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink/nl"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

func (in *instance) linkWants(group string) func() string {
	return func() string { return in.status().Router.Groups.filter(group) }
}

// newHub starts a test with a bridge that repeats everything, and our querier.
func newHub(t *testing.T, args ...string) (node, *instance) {
	t.Helper()
	hub := newSwitch(t, 2)
	hub.setBridge(nl.IFLA_BR_MCAST_SNOOPING, 0)
	return hub, hub.run(append([]string{"--querier", "--last-listener-query-interval", "300ms"}, args...)...)
}

var briskQuerier = []string{"--query-interval", "1s", "--query-response-interval", "500ms"}

// With the default timers, only the hosts' own changes can move the table in time.
func TestKernelHostsAreTrackedThroughJoinChangeAndLeave(t *testing.T) {
	hub, in := newHub(t)
	one, two := hub.addKernelHost("port1", "fe80::11").kernelSocket("::", 0), hub.addKernelHost("port2", "fe80::12").kernelSocket("::", 0)
	g := udpAddr(group)
	for i, step := range []struct {
		call func() error
		want string
	}{
		{func() error { return one.JoinSourceSpecificGroup(one.link, g, udpAddr(a)) }, "include " + a},
		{func() error { return one.JoinSourceSpecificGroup(one.link, g, udpAddr(b)) }, "include " + a + " " + b},
		{func() error { return one.LeaveSourceSpecificGroup(one.link, g, udpAddr(a)) }, "include " + b},
		{func() error { return two.JoinGroup(two.link, g) }, "exclude"},
		{func() error {
			return cmp.Or(two.ExcludeSourceSpecificGroup(two.link, g, udpAddr(b)), two.ExcludeSourceSpecificGroup(two.link, g, udpAddr(c)))
		}, "exclude " + c},
		{func() error { return two.IncludeSourceSpecificGroup(two.link, g, udpAddr(c)) }, "exclude"},
		{func() error { return two.LeaveGroup(two.link, g) }, "include " + b},
		{func() error { return one.LeaveGroup(one.link, g) }, ""},
	} {
		must(t, step.call())
		await(t, fmt.Sprint("step ", i), step.want, in.linkWants(group))
		time.Sleep(1500 * time.Millisecond) // Retransmissions and Queries must not undo it.
		await(t, fmt.Sprint("after step ", i), step.want, in.linkWants(group))
	}
}

func TestMLDv1AndStockNetstackHostsAreTracked(t *testing.T) {
	hub, in := newHub(t)
	old := hub.addKernelHost("port1", "fe80::11")
	old.do(func() error { return lab.Sysctl("eth0", "force_mld_version", "1") })
	socket, stock := old.kernelSocket("::", 0), hub.addStockHost("tap1", true, "fe80::12")

	must(t, socket.JoinSourceSpecificGroup(socket.link, udpAddr(group), udpAddr(a)))
	hub.check(stock.JoinGroup(ipv6.ProtocolNumber, 1, address(asmGroup)))
	await(t, "the table", group+" MLDv1 fe80::11, "+asmGroup+" MLDv2 fe80::12", func() string {
		var rows []string
		for _, g := range slices.Backward(in.status().Router.Groups) {
			if !strings.HasPrefix(g.Group, "ff02:") && g.Mode == "exclude" {
				rows = append(rows, g.Group+" "+g.Compatibility+" "+g.LastReporter)
			}
		}
		return strings.Join(rows, ", ")
	})
	if out := in.call("show"); !strings.Contains(out, "querier, the querier is "+hostLocal) || !strings.Contains(out, "fe80::11") {
		t.Errorf("show lacks the router:\n%s", out)
	}

	must(t, socket.LeaveGroup(socket.link, udpAddr(group)))
	hub.check(stock.LeaveGroup(ipv6.ProtocolNumber, 1, address(asmGroup)))
	await(t, "after Done", "", in.linkWants(group))
	await(t, "after netstack's leave", "", in.linkWants(asmGroup))
}

func TestHostsAreKeptWhileTheyAnswerAndForgottenWhenSilent(t *testing.T) {
	hub, in := newHub(t, briskQuerier...)
	want := map[string]string{"ff05::1": "exclude", "ff05::2": "include " + a, "ff05::3": "exclude " + a, "ff05::4": "exclude", "ff05::5": "exclude"}
	s := hub.addKernelHost("port1", "fe80::11").kernelSocket("::", 0)
	old := hub.addKernelHost("port2", "fe80::12")
	old.do(func() error { return lab.Sysctl("eth0", "force_mld_version", "1") })
	v1 := old.kernelSocket("::", 0)
	must(t, cmp.Or(
		s.JoinGroup(s.link, udpAddr("ff05::1")),
		s.JoinSourceSpecificGroup(s.link, udpAddr("ff05::2"), udpAddr(a)),
		s.JoinGroup(s.link, udpAddr("ff05::3")), s.ExcludeSourceSpecificGroup(s.link, udpAddr("ff05::3"), udpAddr(a)),
		v1.JoinGroup(v1.link, udpAddr("ff05::4")),
	))
	hub.check(hub.addStockHost("tap1", true, "fe80::13").JoinGroup(ipv6.ProtocolNumber, 1, address("ff05::5")))

	time.Sleep(7 * time.Second) // Two listening intervals, and more.
	for group, filter := range want {
		await(t, group, filter, in.linkWants(group))
	}
	hub.do(func() error {
		return cmp.Or(lab.SetUp("port1", false), lab.SetUp("port2", false), lab.SetUp("tap1", false))
	})
	for group := range want {
		await(t, group+" after silence", "", in.linkWants(group))
	}
}

// queriers returns who sends General Queries over the next few intervals.
func (w wire) queriers() string {
	w.Take()
	time.Sleep(3 * queryInterval)
	var senders []string
	for _, m := range w.Take() {
		if m.Items[0] == "Query ::" {
			senders = append(senders, m.From.String())
		}
	}
	slices.Sort(senders)
	return strings.Join(slices.Compact(senders), " ")
}

func TestAnElectionAgainstTheBridgeIsWon(t *testing.T) {
	sw := newSwitch(t, 2)
	w := sw.addKernelHost("port1", "fe80::9").sniff("eth0")
	sw.startQuerier()
	await(t, "queriers at first", "fe80::5", w.queriers)
	in := sw.run(append(briskQuerier, "--querier")...)
	await(t, "queriers", hostLocal, w.queriers)
	equal(t, "we are the querier", in.status().Router.Querier, true)
}

func TestAnElectionAgainstTheBridgeIsLostThenTakenOver(t *testing.T) {
	sw := newSwitch(t, 2)
	peer := sw.addKernelHost("port1", "fe80::11")
	w := peer.sniff("eth0")
	sw.startQuerier()
	in := sw.runCommand(tapmld("run", "--tap", "tap0", "--addr", "fe80::9/64", "--querier", "--query-interval", "2s", "--query-response-interval", "500ms"))
	election := func() string {
		r := in.status().Router
		return fmt.Sprint(r.Querier, " ", r.QuerierAddress, " ", r.QueryInterval)
	}
	await(t, "election, with the bridge's interval", "false fe80::5 1", election)
	await(t, "queriers", "fe80::5", w.queriers)

	s := peer.kernelSocket("::", 0)
	must(t, s.JoinSourceSpecificGroup(s.link, udpAddr(group), udpAddr(a)))
	await(t, "a non-querier's table", "include "+a, in.linkWants(group))

	sw.setBridge(nl.IFLA_BR_MCAST_QUERIER, 0)
	await(t, "election", "true fe80::9 2", election)
	await(t, "queriers", "fe80::9", w.queriers)
}
