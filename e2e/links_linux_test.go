package e2e

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/tapdev"
)

// own makes or opens a device as a VPN does. Kind is ARPHRD_ETHER for a TAP device.
func (n node) own(name string, kind int) (file *os.File) {
	n.Helper()
	n.do(func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		request, nameErr := unix.NewIfreq(name)
		if err = cmp.Or(err, nameErr); err != nil {
			return err
		}
		if request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI); kind != unix.ARPHRD_ETHER {
			request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		}
		if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil && kind != unix.ARPHRD_ETHER {
			err = unix.IoctlSetInt(fd, unix.TUNSETLINK, kind)
		}
		file = os.NewFile(uintptr(fd), name)
		return err
	})
	n.Cleanup(func() { _ = file.Close() })
	return file
}

// tunnel joins another namespace to the node by two devices that a VPN owns, which are called
// name and eth0. The node's kernel speaks no IPv6 on it.
func (n node) tunnel(name string, kind int, addresses ...string) node {
	n.Helper()
	host := n.another()
	near, far := n.own(name, kind), host.own("eth0", kind)
	n.do(func() error { return cmp.Or(lab.SetUp(name, true), lab.AwaitRunning(name)) })
	host.do(func() error { return cmp.Or(lab.Configure("eth0", addresses...), lab.AwaitRunning("eth0")) })
	relay := func(from, to *os.File) {
		packet := make([]byte, 1<<16)
		for size, err := from.Read(packet); err == nil; size, err = from.Read(packet) {
			_, _ = to.Write(packet[:size]) // A tunnel may lose packets.
		}
	}
	go relay(near, far)
	go relay(far, near)
	return host
}

func TestADeviceThatAVPNOwnsIsALinkWithOrWithoutAnEthernetHeader(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]int{"TUN": unix.ARPHRD_NONE, "PPP": unix.ARPHRD_PPP, "TAP": unix.ARPHRD_ETHER} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t)
			up, x := n.tunnel("up0", kind, a, "fe80::a"), n.tunnel("x0", kind, xAddress, "fe80::11")
			p := n.runCommand(tapmld("proxy", "--upstream", "up0", "--downstream", "x0"))
			r, above := x.receiver().join(group, a), up.receiver().join(asmGroup)
			p.awaitGrant("x0", group, "include "+a)
			up.sender(a).sendTo(t, group, lab.Port, "down")
			r.gets("down")
			x.sender(xAddress).sendTo(t, asmGroup, lab.Port, "up")
			above.gets("up")
			p.stop(syscall.SIGTERM)

			// Run shares such a device with the kernel, and both are heard.
			p = n.proxy("--downstream up0 --query-interval 1s")
			far := up.runCommand(tapmld("run", "--interface", "eth0", "--skip-dad", "--join", a+"@"+group))
			p.awaitGrant("up0", group, "include "+a)
			p.awaitGrant("up0", asmGroup, "exclude")
			await(t, "Queries heard", true, func() bool { return far.status().Counters["queries_received"] > 0 })
		})
	}
}

func TestAnInterfaceWithNoEthernetHeaderTakesOnlyItsOwnTraffic(t *testing.T) {
	n := newNode(t)
	far := n.tunnel("eth0", unix.ARPHRD_NONE, a, "fe80::a")
	n.do(func() error { return lab.Configure("eth0", b) })
	n.refuses(tapdev.OpenInterface, "eth0", tapdev.Options{MAC: net.HardwareAddr{2, 5: 1}}, tapdev.ErrNotEthernet, "no MAC")
	device := n.device(tapdev.OpenInterface, "eth0", tapdev.Options{})
	v := n.view(device)
	v.getsEverySize(far.sender(a), group)
	v.getsEverySize(n.sender(b), group) // Its checksums and segments are left to the device.

	_, err := v.conn.WriteTo([]byte("hello"), udpAddr(a))
	must(t, err)
	from, before := far.sender(a), v.host.Stack().Stats().IP.InvalidDestinationAddressesReceived.Value()
	from.sendTo(t, b, lab.Port, "for the kernel")
	from.sendTo(t, c, lab.Port, "for us")
	v.gets([]byte("for us"))
	equal(t, "the kernel's packets that were read", v.host.Stack().Stats().IP.InvalidDestinationAddressesReceived.Value(), before)
}

func TestAsInterfaceLeavesATAPToItsOwner(t *testing.T) {
	n := newNode(t)
	up := n.plugHost("up0", a, "fe80::a")
	n.start(tapmld("proxy", "--downstream", "vm0", "--as-interface", "vm0", "--control", shortDir(t)+"/s")).fails("add --wait")
	n.do(func() error { return lab.AddTAP("vm0") })
	p := n.proxy("--upstream up0 --downstream vm0 --as-interface vm0")
	r := n.tunnel("vm0", unix.ARPHRD_ETHER, "fe80::11").receiver().join(group, a)
	p.awaitGrant("vm0", group, "include "+a)
	await(t, "forwarding", true, func() bool { return p.link("vm0").Forwarding })
	up.sender(a).sendTo(t, group, lab.Port, "to the guest")
	r.gets("to the guest")
}

func TestAnUpstreamBridgeThatIsTheQuerierIsAnswered(t *testing.T) {
	sw := newSwitch(t, 2)
	sw.addKernelHost("port1", "fe80::a")
	sw.startQuerier()
	for _, flags := range []string{"", "--mac " + lab.Bridge + "=02:00:00:00:00:09"} {
		p := sw.proxy("--upstream " + lab.Bridge + " --downstream tap7 --static " + asmGroup + " " + flags)
		await(t, "Queries are answered", true, func() bool {
			c := p.link(lab.Bridge).Counters
			return c["queries_received"] > 3 && c["reports_sent"] > 5
		})
		p.stop(syscall.SIGTERM)
	}
}

func TestADownstreamBridgeThatIsTheQuerierIsStillForwardedTo(t *testing.T) {
	t.Parallel()
	for _, version := range []uint8{1, 2} {
		t.Run(fmt.Sprint("MLDv", version), func(t *testing.T) {
			sw := newSwitch(t, version)
			host, source := sw.addKernelHost("port1", "fe80::11"), sw.plugHost("up0", a, "fe80::a").sender(a)
			sw.startQuerier()
			p := sw.proxy("--upstream up0 --downstream " + lab.Bridge)
			await(t, "the bridge has won", true, func() bool { return strings.Contains(p.shown(), "the querier is fe80::5") })
			r := host.receiver().join(asmGroup)
			p.awaitGrant(lab.Bridge, asmGroup, "exclude")
			time.Sleep(membershipInterval + time.Second)
			source.sendTo(t, asmGroup, lab.Port, "still there")
			r.gets("still there")
			equal(t, "show names an MLDv1 querier", strings.Contains(p.shown(), "fe80::5 is an MLDv1 querier"), version == 1)
		})
	}
}

func (in *instance) addresses() (list []netip.Prefix) {
	for _, l := range in.proxyLinks() {
		list = append(list, l.Addresses...)
	}
	return list
}

func TestOneOfTwoGatewaysWinsEveryLinkAndKeepsItsAddresses(t *testing.T) {
	const mdns = "ff02::fb"
	n, flags := newNode(t), "--reflect "+mdns
	var hosts []node
	for i := range 6 {
		hosts = append(hosts, n.plugHost(fmt.Sprint("lan", i), fmt.Sprint("fe80::1", i)))
		flags += fmt.Sprint(" --downstream lan", i)
	}
	gateways := []*instance{n.proxy(flags + " --query-interval 1s"), n.proxy(flags + " --query-interval 1s")}
	forwarding := func(p *instance) int {
		return len(slices.DeleteFunc(p.proxyLinks(), func(l proxyLink) bool { return !l.Forwarding }))
	}
	await(t, "one has all links", true, func() bool {
		first, second := forwarding(gateways[0]), forwarding(gateways[1])
		return first+second == len(hosts) && first*second == 0
	})
	r := hosts[5].receiver().join(mdns)
	for _, p := range gateways {
		p.awaitGrant("lan5", mdns, "exclude")
	}
	for _, text := range []string{"one", "two"} {
		hosts[0].kernelSocket("::", 0).sendTo(t, mdns, lab.Port, text)
		r.gets(text)
	}

	before := gateways[0].addresses()
	equal(t, "addresses", len(before), len(hosts))
	gateways[0].signal(syscall.SIGKILL)
	gateways[0].wait()
	equal(t, "its addresses after a restart", fmt.Sprint(n.proxy(flags + " --downstream tap9").addresses()[:len(hosts)]), fmt.Sprint(before))
}

func TestASnoopingSwitchSendsAllToAGatewayThatIsNotTheQuerier(t *testing.T) {
	t.Parallel()
	for interval, arrives := range map[string]bool{"4s": true, "0": false} {
		t.Run(interval, func(t *testing.T) {
			sw := newSwitch(t, 2)
			sw.setBridge(nl.IFLA_BR_MCAST_ROUTER, 0)
			sender, gateway := sw.addKernelHost("port1", xAddress, "fe80::11").sender(xAddress), sw.addKernelHost("port2", "fe80::12")
			above := gateway.plugHost("up0", "fe80::a").receiver().join(asmGroup)
			sw.startQuerier()
			p := gateway.proxy("--upstream up0 --downstream eth0 --always-forward --advertisement-interval " + interval)
			await(t, "the switch is the querier", true, func() bool { return strings.Contains(p.shown(), "the querier is fe80::5") })
			// Its first Queries have made it a router to the switch, until that has forgotten them.
			time.Sleep(membershipInterval + time.Second)
			await(t, "a datagram goes upstream", arrives, func() bool {
				sender.sendTo(t, asmGroup, lab.Port, "from the LAN")
				must(t, above.udp.SetReadDeadline(time.Now().Add(time.Second)))
				_, err := above.udp.Read(make([]byte, 100))
				return err == nil
			})
		})
	}
}

func TestProxiesInTwoNamespacesWithTheSameFlagsHaveOtherAddresses(t *testing.T) {
	first := newNode(t)
	second := first.another()
	prefix := func(n node, flags string) netip.Prefix {
		p := n.proxy(flags)
		defer p.stop(syscall.SIGTERM)
		return netip.PrefixFrom(p.addresses()[0].Addr(), 112).Masked()
	}
	for _, flags := range []string{"--downstream tap0", "--downstream lan0 --wait"} {
		if strings.Contains(flags, "lan0") {
			first.plugHost("lan0")
			second.plugHost("lan0")
		}
		equal(t, flags+" gives both the same", prefix(first, flags) == prefix(second, flags), false)
		before := prefix(first, flags)
		equal(t, flags+" again", prefix(first, flags), before)
	}
}
