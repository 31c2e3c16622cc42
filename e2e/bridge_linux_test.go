package e2e

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink/nl"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

func TestTheDemoRunsOnATAP(t *testing.T) {
	n := newNode(t)
	for name, confine := range map[string]bool{"as root": false, "with no privilege": true} {
		cmd := tapmld("demo")
		if confine {
			asNobody(cmd)
		}
		demo := n.start(cmd)
		equal(t, name+": exit status", demo.wait(), 0)
		out := demo.stdout.String()
		if !strings.Contains(out, "Linux bridge") || strings.Count(out, "20 received") != 4 || !strings.Contains(out, "BLOCK{"+a+"}") {
			t.Errorf("%s:\n%s", name, out)
		}
	}
}

func TestTheBridgeLearnsEachKindOfChange(t *testing.T) {
	sw := newSwitch(t, 2)
	in := sw.run()
	sw.startQuerier()
	for _, step := range [][2]string{
		{"listen --include " + a, "include " + a},
		{"listen --include " + a + "," + b, "include " + a + " " + b},
		{"listen --include " + b + "," + c, "include " + b + " " + c},
		{"listen --exclude " + a, "exclude " + a},
		{"listen --exclude " + b + "," + c, "exclude " + b + " " + c},
		{"listen --socket second --include " + b, "exclude " + c},
		{"listen", "exclude"},
		{"leave", "include " + b},
		{"leave --socket second", ""},
	} {
		in.call(append(strings.Fields(step[0]), group)...)
		equal(t, "our state after "+step[0], in.status().Groups.filter(group), step[1])
		await(t, "the bridge's after "+step[0], step[1], sw.learnt(group))
	}
}

func TestOnlyWantedSourcesArrive(t *testing.T) {
	sw := newSwitch(t, 2)
	senders := sw.addKernelHost("port1", "fe80::9", a, b, c)
	in := sw.run("--join", a+","+group)
	in.call("listen", group, "--socket", "second", "--exclude", a+","+c)
	sw.startQuerier()
	await(t, "the bridge's entry", "exclude "+c, sw.learnt(group))

	// Each source sends its own number of datagrams, so a count tells who was heard.
	send := func() {
		for i, source := range []string{c, a, b} {
			socket := senders.kernelSocket(source, 0)
			for range []int{7, 10, 20}[i] {
				_, err := socket.WriteTo(make([]byte, 100), nil, udpAddr(group))
				must(t, err)
			}
		}
	}
	send()
	await(t, "the second socket", 20, in.received("second"))
	await(t, "the default socket", 10, in.received("default"))
	equal(t, "flows", fmt.Sprint(in.status().Flows), fmt.Sprintf("[{%s %s 10 1000 true} {%[1]s %[3]s 20 2000 true}]", group, a, b))

	// With no snooping, the filters alone keep the third source out.
	sw.setBridge(nl.IFLA_BR_MCAST_SNOOPING, 0)
	send()
	await(t, "the second socket", 40, in.received("second"))
	await(t, "the default socket", 20, in.received("default"))
	s := in.status()
	equal(t, "the third flow", fmt.Sprint(s.Flows[2]), fmt.Sprintf("{%s %s 7 700 false}", group, c))
	equal(t, "filtered", s.Counters["datagrams_filtered"], 7)
}

func TestTheHostStaysPingableBehindASnoopingQuerier(t *testing.T) {
	const static, slaac, silent = "2001:db8::77", "2001:db8:1::ff:fe00:99", "2001:db8::88"
	sw := newSwitch(t, 2)
	peer := sw.addKernelHost("port1", "fe80::9", a, "2001:db8:1::a")
	in := sw.run("--addr", static+"/64", "--mac", "02:00:00:00:00:99")
	sw.addStockHost("tap1", false, silent)
	peer.sniff("eth0").send(lab.Advertisement(ip("fe80::9"), ip("2001:db8:1::")))
	await(t, "addresses", 3, func() int { return len(in.status().Addresses) })
	equal(t, "a host with no MLD answers while the bridge floods", peer.pings(silent), true)

	sw.startQuerier()
	time.Sleep(3*membershipInterval + queryInterval)
	for _, target := range []string{static, slaac, hostLocal} {
		equal(t, target+" answers", peer.pings(target), true)
	}
	equal(t, "a host with no MLD answers", peer.pings(silent), false)
}

func TestMLDv1WorksWithAnMLDv1Bridge(t *testing.T) {
	sw := newSwitch(t, 1)
	senders := sw.addKernelHost("port1", "fe80::9", a, b)
	in := sw.run()
	w := sw.sniff("tap0")
	sw.startQuerier()
	await(t, "version", "MLDv1", func() string { return in.status().Compatibility })
	if out := in.call("show"); !strings.Contains(out, "cannot filter by source") {
		t.Errorf("show does not explain the fallback:\n%s", out)
	}

	in.call("listen", group, "--include", a)
	w.awaitItems(patience, "Report1 "+group)
	time.Sleep(membershipInterval + queryInterval)
	equal(t, "the bridge's entry after a membership interval", sw.learnt(group)(), "exclude")
	for _, source := range []string{b, a} {
		_, err := senders.kernelSocket(source, 0).WriteTo(nil, nil, udpAddr(group))
		must(t, err)
	}
	await(t, "received", 1, in.received("default"))
	equal(t, "filtered", in.status().Counters["datagrams_filtered"], 1)

	in.call("leave", group)
	w.awaitItems(patience, "Done "+group)
	await(t, "the bridge's entry", "", sw.learnt(group))
}

func TestAFloodedUnicastFrameDoesNoHarm(t *testing.T) {
	sw := newSwitch(t, 2)
	peer := sw.addKernelHost("port1", "fe80::9", a)
	in := sw.run("--addr", b+"/64", "--join", group)
	w := peer.sniff("eth0")

	// The frame is for our address and port, but a MAC that the bridge has not seen.
	frame := lab.Datagram(ip(a), ip(b), nil)
	for range 10 {
		w.send(frame)
	}
	equal(t, "the host answers", peer.pings(b), true)
	equal(t, "received", in.received("default")(), 0)

	mac, err := net.ParseMAC(in.status().MAC)
	must(t, err)
	copy(frame, mac)
	w.send(frame)
	await(t, "received with our MAC", 1, in.received("default"))
	in.stop(syscall.SIGTERM)
}
