package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// flowsByLink returns how many flows a proxy has counted on each link.
func (in *instance) flowsByLink() map[string]int {
	in.Helper()
	var s struct{ Flows []struct{ Link string } }
	must(in.T, json.Unmarshal([]byte(in.call("show", "--json")), &s))
	counts := map[string]int{}
	for _, f := range s.Flows {
		counts[f.Link]++
	}
	return counts
}

// awaitVerdict waits until the last paragraph of show has want, and calls feed meanwhile.
func (in *instance) awaitVerdict(want string, feed func()) {
	in.Helper()
	await(in.T, "show ends with", want, func() string {
		feed()
		if out := in.call("show"); !strings.Contains(out[strings.LastIndex(out, "\n\n"):], want) {
			return out
		}
		return want
	})
}

func TestShowNamesAProxysDeadChannelPastWhatItsPolicyDrops(t *testing.T) {
	const ssdp = "ff05::c"
	p := newNode(t).newTrio("--deny-channel up0=ff05::/16")
	p.x.receiver().join("ff0e::1").join("ff0e::2").join("ff0e::3").join(ssdp)
	for _, g := range []string{"ff0e::1", "ff0e::2", "ff0e::3", ssdp} {
		p.awaitGrant("x0", g, "exclude")
	}
	source, home, sequence := p.up.sender(a), p.x.sender(xAddress), byte(0)
	feed := func(groups ...string) func() {
		return func() {
			sequence += 2
			for _, g := range groups {
				source.sendTo(t, g, lab.Port, inRTP(sequence, "video"))
			}
			source.sendTo(t, ssdp, 1900, "NOTIFY")
			home.sendTo(t, ssdp, 1900, "NOTIFY")
		}
	}
	p.awaitVerdict("x0 has joined ff0e::2, and is getting nothing of it.\n", feed("ff0e::1", "ff0e::3"))
	p.awaitVerdict("Every link that has joined a group is getting traffic.", feed("ff0e::1", "ff0e::2", "ff0e::3"))
	p.awaitVerdict("x0 has joined ff0e::3, which has been silent for", feed("ff0e::1", "ff0e::2"))
	wantAll(t, p.shown(), fmt.Sprintf("ff0e::1 %d %s up0", lab.Port, a), fmt.Sprintf("%d lost, 0 out of order yes", sequence/2-1), "Note: Some packets do not cross up0")
}

func TestShowKeepsALinksFlowsThroughAnothersFlood(t *testing.T) {
	n := newNode(t)
	p := n.newTrio("--max-flows 16")
	source, flood := p.up.sender(a), p.x.sender(xAddress)
	for port := range 3 {
		source.sendTo(t, group, 1+port, "stream")
	}
	await(t, "flows", "map[up0:3]", func() string { return fmt.Sprint(p.flowsByLink()) })
	for port := range 113 {
		flood.sendTo(t, group, 1+port, "noise")
	}
	await(t, "flows forgotten on x0", 100, func() int { return p.link("x0").Counters["flow_limit"] })
	equal(t, "flows", fmt.Sprint(p.flowsByLink()), "map[up0:3 x0:13]")

	n.onLink("x0", netlink.LinkDel)
	await(t, "x0 is present", false, func() bool { return p.link("x0").Present })
	for port := range 16 {
		source.sendTo(t, group, 1+port, "stream")
	}
	await(t, "flows", "map[up0:16]", func() string { return fmt.Sprint(p.flowsByLink()) })
}

func TestShowTellsWhichPeerAFlowCameFrom(t *testing.T) {
	n := newNode(t)
	hub := n.proxy("--peers 127.0.0.1 --allow 127.0.0.0/24")
	for i, address := range []string{"127.0.0.2", "127.0.0.3"} {
		peer := n.runCommand(tapmld("run", "--hub", "127.0.0.1", "--local", address))
		for port := range 1 + i {
			peer.call("send", fmt.Sprintf("[%s]:%d", asmGroup, 7000+port))
		}
	}
	await(t, "flows", "map[127.0.0.2:1 127.0.0.3:2]", func() string { return fmt.Sprint(hub.flowsByLink()) })
}

func TestShowNamesWhatAProxyCannotServe(t *testing.T) {
	n := newNode(t)
	p := n.newTrio("--addr fe80::1/64")
	p.x.receiver().join("ff02::fb")
	p.awaitVerdict("add --reflect ff02::fb", func() {})

	p.y.sniff("eth0").send(lab.Query{From: ip("fe80::5"), V1: true}.Frame())
	p.awaitShown("y0 downstream up, querier, MLDv1 Queries from fe80::5")

	n.do(func() error { return lab.Configure("x0", "fe80::99") })
	var socket *net.UDPConn
	n.do(func() error {
		device, err := net.InterfaceByName("x0")
		if err == nil {
			socket, err = net.ListenMulticastUDP("udp6", device, &net.UDPAddr{IP: ip(asmGroup).AsSlice(), Port: lab.Port})
		}
		return err
	})
	defer socket.Close()
	source := p.up.sender(a)
	p.awaitVerdict("A program on this machine has joined "+asmGroup+" on x0", func() { source.sendTo(t, asmGroup, lab.Port, "video") })
	wantAll(t, p.shown(), "--serve-local")
}

func TestTcpdumpReadsAllLinksOfAProxysCapture(t *testing.T) {
	needs(t, "tcpdump")
	capture := t.TempDir() + "/capture"
	p := newNode(t).newTrio("--pcap " + capture)
	x := p.x.receiver().join(group, a)
	p.awaitGrant("x0", group, "include "+a)
	p.up.sender(a).sendTo(t, group, lab.Port, "wanted")
	x.gets("wanted")
	p.stop(syscall.SIGTERM)

	tcpdump := exec.Command("tcpdump", "-n", "-r", "-", "udp")
	tcpdump.Stdin = strings.NewReader(contents(capture))
	// As root, tcpdump would change to a user that our namespace may lack. In a new one it is nobody.
	tcpdump.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER}
	out, err := tcpdump.CombinedOutput()
	if err != nil || strings.Count(string(out), "UDP, length 6") != 2 {
		t.Errorf("tcpdump: %v\n%s", err, out)
	}
}

func TestRTPIsWrittenOnceAndShowNamesItsChannel(t *testing.T) {
	n, dir := newNode(t), t.TempDir()
	source := n.plugHost("eth0", a, "fe80::a").sender(a)
	playlist := save(t, dir+"/tv.m3u", "#EXTINF:-1,News\x1b[2J\nrtp://@[ff05::1]:5004\n#EXTINF:-1,Sport\nudp://@[ff05::2:2]:5004\n#EXTINF:-1,Film\nff05::7:1234\n")
	in := n.runCommand(tapmld("run", "--interface", "eth0", "--join-file", playlist, "--output-dir", dir))
	const receiverReport = "\x80\xc9\x00\x01ssrc"
	for _, payload := range []string{inRTP(1, "a"), inRTP(2, "b"), receiverReport, inRTP(2, "b"), inRTP(3, "c"), inRTP(1, "a"), inRTP(1, "d")} {
		source.sendTo(t, "ff05::1", 5004, payload)
	}
	await(t, "the recording", "abcd", func() string { return contents(dir + "/ff05--1_5004") })
	equal(t, "datagrams that were not RTP", in.status().Counters["datagrams_not_rtp"], 0)

	sequence := byte(0)
	feed := func() {
		sequence++
		source.sendTo(t, "ff05::2:2", 5004, inRTP(sequence, "x"))
		source.sendTo(t, "ff05::7", 1234, "x")
	}
	feed()
	in.awaitVerdict("join it as 'udp://@[ff05::7]:1234'", feed)
	wantAll(t, in.shown(), "yes News[2J", "Film ([ff05::7:1234]:5001) is silent", "join it as 'rtp://@[ff05::2:2]:5004'")

	save(t, playlist, "#EXTINF:-1,Weather\nrtp://@[ff05::1]:5004\n")
	in.signal(syscall.SIGHUP)
	in.awaitShown("yes Weather")
}
