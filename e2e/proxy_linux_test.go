package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/vishvananda/netlink"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

func TestProxyGivesEachKernelItsOwnSourceAndLeavesWhenStopped(t *testing.T) {
	p := newNode(t).newTrio("")
	upstream, fromA, fromB := p.up.sniff("eth0"), p.up.sender(a), p.up.sender(b)
	x, y := p.x.receiver().join(group, a), p.y.receiver().join(group, a, b)
	p.awaitGrant("x0", group, "include "+a)
	p.awaitGrant("y0", group, "include "+a+" "+b)
	equal(t, "asked upstream", p.status().Groups.filter(group), "include "+a+" "+b)

	fromB.sendTo(t, group, lab.Port, "b1")
	y.gets("b1")
	fromA.sendTo(t, group, lab.Port, "a1")
	x.gets("a1")
	y.gets("a1")
	p.awaitForwarded("x0", 1)

	must(t, y.Close())
	upstream.awaitReport("BLOCK " + group + " " + b)
	await(t, "show", true, func() bool {
		fromA.sendTo(t, group, lab.Port, "a2")
		x.gets("a2")
		return strings.HasSuffix(p.shown(), "Every link that has joined a group is getting traffic.")
	})
	wantAll(t, p.shown(), "x0 downstream up, querier 1", group+" x0 include "+a+" include "+a, "ASKED UPSTREAM SOURCES "+group+" include "+a)
	wantAll(t, p.shown(asmGroup), "No link has joined "+asmGroup)
	p.client("listen", group).fails("--static")
	p.client("leave", group).fails("a proxy has no sockets")
	p.client("send", group).fails("a proxy only forwards")

	p.stop(syscall.SIGTERM)
	upstream.awaitReport("BLOCK " + group + " " + a)
}

func TestProxyRunsOnTAPsInSnoopingBridges(t *testing.T) {
	sw := newSwitch(t, 2)
	source := sw.addKernelHost("port1", a, "fe80::a").sender(a)
	sw.startQuerier()

	// The downstream TAP is made by the proxy, in a second bridge.
	host := sw.plugHost("port2", "fe80::11")
	lan := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "lan"}}
	sw.do(func() error { return cmp.Or(netlink.LinkAdd(lan), lab.SetUp("lan", true)) })
	sw.onLink("port2", func(l netlink.Link) error { return netlink.LinkSetMaster(l, lan) })
	p := sw.proxy("--upstream tap0 --downstream tap1 --bridge tap1=lan")

	r := host.receiver().join(group, a)
	await(t, "the upstream bridge's entry", "include "+a, sw.learnt(group))
	source.sendTo(t, group, lab.Port, "through two bridges")
	r.gets("through two bridges")

	p.stop(syscall.SIGINT)
	await(t, "the upstream bridge's entry", "", sw.learnt(group))
	equal(t, "the TAPs that are left", fmt.Sprint(sw.hasLink("tap0"), sw.hasLink("tap1")), "true false")
}

func TestProxyMapsAnMLDv1JoinToASource(t *testing.T) {
	p := newNode(t).newTrio("--strict-ssm --ssm-map " + a + "@ff3e::1200/120")
	p.x.do(func() error { return lab.Sysctl("eth0", "force_mld_version", "1") })
	upstream, x := p.up.sniff("eth0"), p.x.receiver().join(group)
	upstream.awaitReport("ALLOW " + group + " " + a)
	p.up.sender(b).sendTo(t, group, lab.Port, "from b")
	p.up.sender(a).sendTo(t, group, lab.Port, "from a")
	x.gets("from a")

	p.y.receiver().join("ff3e::9999")
	await(t, "show", true, func() bool { return strings.Contains(p.shown("ff3e::9999"), "add --ssm-map") })
}

func TestProxyCarriesADownstreamSenderAndReflects(t *testing.T) {
	const mdns = "ff02::fb"
	p := newNode(t).newTrio("--reflect " + mdns)
	up, y := p.up.receiver().join(asmGroup).join(mdns), p.y.receiver().join(asmGroup).join(mdns)
	p.awaitGrant("y0", asmGroup, "exclude")
	p.awaitGrant("y0", mdns, "exclude")
	equal(t, "mDNS asked upstream", p.status().Groups.filter(mdns), "")

	p.x.kernelSocket("::", 0).sendTo(t, mdns, lab.Port, "who is there")
	p.x.sender(xAddress).sendTo(t, asmGroup, lab.Port, "from below")
	y.gets("who is there", "from below")
	up.gets("from below")
}

func TestProxyTellsAKernelSenderOfANarrowLink(t *testing.T) {
	n := newNode(t)
	p := n.newTrio("--addr up0=2001:db8::99/64")
	n.setLinkMTU("x0", 1300)
	await(t, "the MTU", true, func() bool { return strings.Contains(p.call("show", "--json"), `"mtu": 1300`) })
	x, y := p.x.receiver().join(group, a), p.y.receiver().join(group, a)
	p.awaitGrant("x0", group, "include "+a)
	p.awaitGrant("y0", group, "include "+a)

	source, first, second := p.up.sender(a), strings.Repeat("1", 1400), strings.Repeat("2", 1400)
	source.sendTo(t, group, lab.Port, first)
	y.gets(first)
	wantAll(t, p.shown(), "x0 too_big 1", "larger than its MTU of 1300")
	await(t, "errors that the kernel has taken", 1, func() (count int) {
		p.up.do(func() (err error) { count, err = lab.IPv6Counter("Icmp6InPktTooBigs"); return err })
		return count
	})
	source.sendTo(t, group, lab.Port, second) // The kernel now sends it in fragments.
	x.gets(second)
	y.gets(second)
}

func TestProxyLinksAppearVanishAndReturn(t *testing.T) {
	n := newNode(t)
	source, x := n.plugHost("up0", a, "fe80::a").sender(a), n.plugHost("x0", "fe80::11").receiver().join(group, a)
	p := n.proxy("--upstream up0 --downstream x0 --downstream y0 --wait=y0")
	watch := p.client("watch")
	watch.awaitOutput(&watch.stderr, "watching")
	p.awaitGrant("x0", group, "include "+a)
	wantAll(t, p.shown(), "y0 downstream missing", "Likeliest cause: there is no device y0")

	for round := 1; round <= 2; round++ {
		y := n.plugHost("y0", "fe80::12").receiver().join(group, a, b)
		p.awaitGrant("y0", group, "include "+a+" "+b)
		source.sendTo(t, group, lab.Port, "to both")
		y.gets("to both")
		n.onLink("y0", netlink.LinkDel)
		await(t, "y0 is present", false, func() bool { return p.link("y0").Present })
		equal(t, "all packets forwarded to y0", p.link("y0").Counters["packets_forwarded"], round)
		equal(t, "asked upstream", p.status().Groups.filter(group), "include "+a)
		source.sendTo(t, group, lab.Port, "to x")
		x.gets("to both", "to x")
	}

	n.onLink("up0", netlink.LinkDel)
	p.awaitShown("there is no device up0")
	source = n.plugHost("up0", a, "fe80::a").sender(a)
	await(t, "asked upstream", "include "+a, func() string { return p.status().Groups.filter(group) })
	source.sendTo(t, group, lab.Port, "again")
	x.gets("again")

	p.stop(syscall.SIGTERM)
	watch.wait()
	wantAll(t, watch.stdout.String(), "y0: the link has been added", "y0: the link now wants "+group, "y0: the link has gone", "up0: sent ")
}

func TestProxyShowsWhyAJoinIsRefused(t *testing.T) {
	p := newNode(t).newTrio("--min-scope site --allow-channel x0=" + a + "@ff3e::/96 --deny-channel ff3e::bad --max-groups 9 --max-groups y0=1 --static x0=" + asmGroup)
	watch := p.client("watch", "--json")
	watch.awaitOutput(&watch.stderr, "watching")
	x := p.x.receiver().join(group).join("ff3e::bad", a).join("ff04::1")
	p.awaitGrant("x0", group, "include "+a+" denied")
	p.awaitGrant("x0", asmGroup, "exclude")
	p.awaitGrant("x0", "ff3e::bad", "include denied")
	p.awaitGrant("x0", "ff04::1", "include scope")
	y := p.y.receiver().join("ff0e::1")
	p.awaitGrant("y0", "ff0e::1", "exclude")
	y.join("ff0e::2")
	p.awaitGrant("y0", "ff0e::2", "include group_limit")

	wantAll(t, p.shown("ff3e::bad"), "nothing (refused: denied)", "x0 does not get ff3e::bad. Likeliest cause: the policy of x0")
	wantAll(t, p.shown("ff04::1"), "below --min-scope")
	wantAll(t, p.shown("ff0e::2"), "y0 is at its limit of groups", "y0 joins_refused_group_limit 1")
	watch.awaitOutput(&watch.stdout, `"link":"y0","kind":"refused"`)
	watch.awaitOutput(&watch.stdout, `"reason":"group_limit","group":"ff0e::2"`)

	p.up.sender(b).sendTo(t, group, lab.Port, "from b")
	p.up.sender(a).sendTo(t, group, lab.Port, "from a")
	x.gets("from a")
}

func TestProxyShowsWhyAStreamIsDropped(t *testing.T) {
	p := newNode(t).newTrio("")
	p.x.receiver().join(asmGroup)
	p.awaitShown("x0 has joined " + asmGroup + ", and is getting nothing")

	p.up.kernelSocket(a, 0).sendTo(t, asmGroup, lab.Port, "with the default hop limit")
	p.awaitShown("Packets from " + a + " to " + asmGroup + " arrive on up0, and are dropped. Likeliest cause: they have a hop limit of 1")

	p.up.sniff("eth0").send(lab.Datagram(ip("fe80::a"), ip(asmGroup), nil))
	p.awaitShown("their source is link-local")
	wantAll(t, p.shown(), "up0 hop_limit 1", "up0 source 1")
}

func TestProxyForwardsPastAnotherQuerierOnlyIfTold(t *testing.T) {
	p := newNode(t).newTrio("--always-forward=y0")
	p.x.receiver().join(group, a)
	y := p.y.receiver().join(group, a)
	p.awaitGrant("x0", group, "include "+a)
	p.awaitGrant("y0", group, "include "+a)
	for _, host := range []node{p.x, p.y} {
		host.sniff("eth0").send(lab.Query{From: ip("fe80::1")}.Frame())
	}
	p.awaitShown("y0 downstream up, the querier is fe80::1")
	p.awaitShown("Nothing is forwarded to or from x0. Likeliest cause: fe80::1 is the querier there")
	p.up.sender(a).sendTo(t, group, lab.Port, "only to y")
	y.gets("only to y")
	await(t, "packets dropped for x0", 1, func() int { return p.link("x0").Counters["packets_dropped_not_querier"] })
}

func TestProxyFastLeaveIsForItsLinkAlone(t *testing.T) {
	p := newNode(t).newTrio("--fast-leave=x0 --last-listener-query-interval 1m")
	x, y := p.x.receiver().join(group, a), p.y.receiver().join(group, a)
	p.awaitGrant("x0", group, "include "+a)
	p.awaitGrant("y0", group, "include "+a)
	onY := p.y.sniff("eth0")
	must(t, cmp.Or(y.Close(), x.Close()))
	onY.awaitReport("Query " + group + " " + a)
	p.awaitGrant("x0", group, "")
	p.awaitGrant("y0", group, "include "+a)
}

func TestProxyMetricsAndCaptureNameEachLink(t *testing.T) {
	capture := t.TempDir() + "/capture"
	p := newNode(t).newTrio("--metrics 9100 --pcap " + capture)
	x := p.x.receiver().join(group, a)
	p.awaitGrant("x0", group, "include "+a)
	p.up.sender(b).sendTo(t, group, lab.Port, "odd")
	p.up.sender(a).sendTo(t, group, lab.Port, "wanted")
	x.gets("wanted")
	p.awaitForwarded("x0", 1)
	wantAll(t, p.node.metrics(), `tapmld_packets_forwarded_total{link="x0"} 1`, `tapmld_packets_forwarded_total{link="y0"} 0`,
		`tapmld_packets_dropped_total{link="up0",reason="unwanted"} 1`, `tapmld_router_querier{link="x0"} 1`, `tapmld_link_up{link="up0"} 1`)
	p.stop(syscall.SIGTERM)
	equal(t, "the capture", fmt.Sprint(capturedDatagrams(t, capture)), "[up0 8 odd up0 8 wanted x0 7 wanted]")
}

// capturedDatagrams returns the link, the hop limit and the payload of each datagram in
// a pcapng file.
func capturedDatagrams(t *testing.T, path string) (datagrams []string) {
	reader, err := pcapgo.NewNgReader(strings.NewReader(contents(path)), pcapgo.DefaultNgReaderOptions)
	must(t, err)
	for {
		data, info, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return datagrams
		}
		must(t, err)
		link, err := reader.Interface(info.InterfaceIndex)
		must(t, err)
		equal(t, "the link's type", link.LinkType, layers.LinkTypeIPv6)
		if udp, ok := gopacket.NewPacket(data, layers.LayerTypeIPv6, gopacket.Default).Layer(layers.LayerTypeUDP).(*layers.UDP); ok {
			datagrams = append(datagrams, fmt.Sprintf("%s %d %s", link.Name, data[7], udp.Payload))
		}
	}
}
