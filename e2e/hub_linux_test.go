package e2e

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// unprivileged returns a tapmld that runs as a user with no privilege at all.
func unprivileged(line string) *exec.Cmd {
	cmd := tapmld(strings.Fields(line)...)
	asNobody(cmd)
	return cmd
}

// addIPv4 gives a link an address in 10.0.0.0/24.
func (n node) addIPv4(link string, last int) {
	n.Helper()
	address, err := netlink.ParseAddr(fmt.Sprintf("10.0.0.%d/24", last))
	must(n.T, err)
	n.onLink(link, func(l netlink.Link) error { return netlink.AddrAdd(l, address) })
}

// addVPNNode joins another namespace to the bridge by its link vpn0, which carries
// only IPv4 unicast, with the MTU that WireGuard has.
func (n node) addVPNNode(last int) node {
	n.Helper()
	far, port := n.another(), fmt.Sprint("port", last)
	n.do(func() error { return cmp.Or(far.AddVeth(port, "vpn0"), lab.AddPort(port)) })
	far.addIPv4("vpn0", last)
	far.onLink("vpn0", func(l netlink.Link) error {
		return cmp.Or(netlink.LinkSetMTU(l, 1420), netlink.LinkSetUp(l), lab.AwaitRunning("vpn0"))
	})
	n.do(func() error { return lab.AwaitRunning(port) })
	return far
}

func TestAKernelVXLANDeviceIsAPeerBesideOursAndNoCommandHasPrivilege(t *testing.T) {
	n, output := newSwitch(t, 2), t.TempDir()+"/output"
	needs(t, "ip", "ethtool")
	hub := n.addVPNNode(1).runCommand(unprivileged("proxy --peers 10.0.0.1 --allow 10.0.0.0/24 --vni 7 --reflect ff02::fb"))
	ours := n.addVPNNode(2).runCommand(unprivileged("run --hub 10.0.0.1 --vni 7 --addr " + a + "/64 --addr " + b + "/64 --join " + c + "@" + group + " --join ff02::fb --output " + output))
	kernel := n.addVPNNode(3)
	// Over a veth, the kernel would leave the inner checksum unfinished.
	setUp := kernel.start(exec.Command("sh", "-ec", "ip link add eth0 type vxlan id 7 remote 10.0.0.1 dstport 4789; ethtool -K eth0 tx off"))
	equal(t, "the set-up's exit status", setUp.wait(), 0)
	kernel.do(func() error { return lab.Configure("eth0", c, "fe80::c") })

	r := kernel.receiver().join(group, a)
	hub.awaitGrant("10.0.0.3", group, "include "+a)
	ours.call("send", b+"@"+group, "--hop-limit", "2", "--count", "1", "--message", "from b")
	ours.call("send", a+"@"+group, "--hop-limit", "2", "--count", "1", "--message", strings.Repeat("a", 1400))
	r.gets(strings.Repeat("a", 1400))
	hub.awaitForwarded("10.0.0.3", 1)

	hub.awaitGrant("10.0.0.2", group, "include "+c)
	hub.awaitGrant("10.0.0.2", "ff02::fb", "exclude")
	stream := strings.Repeat("c", 1316)
	kernel.sender(c).sendTo(t, group, lab.Port, stream)
	kernel.kernelSocket("::", 0).sendTo(t, "ff02::fb", lab.Port, "who is there")
	await(t, "our peer's output", stream+"who is there", func() string { return contents(output) })
	wantAll(t, hub.shown(), "Hub: 10.0.0.1:4789, VNI 7, for 10.0.0.0/24; 2 of at most 1024 peers", "10.0.0.3 peer querier 1")
	wantAll(t, ours.shown(), "Link: hub (at 10.0.0.1:4789, VNI 7)", "Querier: fe80::1")

	ours.stop(syscall.SIGTERM)
	hub.awaitGrant("10.0.0.2", group, "")
	hub.awaitGrant("10.0.0.3", group, "include "+a)
	hub.stop(syscall.SIGTERM)
}

func TestAHubCarriesItsUpstreamToAPeerThatComesAndGoes(t *testing.T) {
	capture, n := t.TempDir()+"/capture", newNode(t)
	source := n.plugHost("up0", a, "fe80::a").sender(a)
	hub := n.proxy("--upstream up0 --peers 127.0.0.1 --allow 127.0.0.0/8 --deny-channel peers=" + asmGroup + " --query-interval 1 --metrics 9100 --pcap " + capture)
	watch := hub.client("watch")
	watch.awaitOutput(&watch.stderr, "watching")
	peer := n.runCommand(unprivileged("run --hub 127.0.0.1 --skip-dad --output - --join " + a + "@" + group + " --join " + asmGroup))
	hub.awaitGrant("127.0.0.2", group, "include "+a)
	hub.awaitGrant("127.0.0.2", asmGroup, "include denied")
	source.sendTo(t, group, lab.Port, "news")
	peer.awaitOutput(&peer.stdout, "news")

	peer.signal(syscall.SIGKILL)
	watch.awaitOutput(&watch.stdout, "127.0.0.2: the link has gone")
	equal(t, "links", len(hub.proxyLinks()), 1)
	equal(t, "asked upstream", hub.status().Groups.filter(group), "")
	wantAll(t, n.metrics(), `tapmld_packets_forwarded_total{link="127.0.0.2"} 1`, "tapmld_peers 0", `tapmld_vxlan_dropped_total{reason="stranger"} 0`)
	hub.stop(syscall.SIGINT)
	equal(t, "the capture", fmt.Sprint(capturedDatagrams(t, capture)), "[up0 8 news 127.0.0.2 7 news]")
}

func TestAHubAndItsPeersOnOneMachineSayWhatIsWrong(t *testing.T) {
	n, dir := newNode(t), shortDir(t)
	start := func(line string) *process {
		cmd := unprivileged(line)
		cmd.Env = append(os.Environ(), "XDG_RUNTIME_DIR="+dir)
		p := n.start(cmd)
		p.awaitOutput(&p.stderr, "tapmld") // It is in an error, and in the line that says "ready".
		return p
	}
	const peer = "run --hub 127.0.0.1 --skip-dad --join " + asmGroup
	first := &instance{start(peer), n, dir + "/tapmld/peer-127.0.0.2.sock"}
	wantAll(t, first.shown(), "nothing has been heard from the hub at 127.0.0.1:4789")
	hub := &instance{start("proxy --peers 127.0.0.1 --allow 127.0.0.0/29 --max-peers 1"), n, dir + "/tapmld/proxy.sock"}
	hub.awaitGrant("127.0.0.2", asmGroup, "exclude")
	start("proxy --peers :4789 --allow 127.0.0.0/8 --control " + dir + "/second").fails("each needs an address of its own")
	start("proxy --peers 10.9.9.9 --allow 10.0.0.0/8 --control " + dir + "/second").fails("bring the VPN up first")

	first.call("leave", asmGroup)
	for flags, want := range map[string]string{
		"":                   "at its limit of 1",
		" --vni 2":           "a peer uses VNI 2, and the hub 1",
		" --local 127.0.0.9": "add --allow 127.0.0.9",
	} {
		other := start(peer + flags)
		hub.awaitShown(want)
		other.stop(syscall.SIGTERM)
	}
	equal(t, "links", len(hub.proxyLinks()), 1)
}
