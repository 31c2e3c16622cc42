package e2e

import (
	"cmp"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

func TestAProxyFollowsALinksName(t *testing.T) {
	n := newNode(t)
	p := n.newTrio("")
	p.x.receiver().join(group, b)
	p.awaitGrant("x0", group, "include "+b)
	n.onLink("x0", func(l netlink.Link) error {
		return cmp.Or(netlink.LinkSetDown(l), netlink.LinkSetName(l, "old0"), netlink.LinkSetUp(l))
	})
	heir := n.plugHost("x0", "fe80::13").receiver().join(group, a)
	p.awaitGrant("x0", group, "include "+a)
	p.up.sender(a).sendTo(t, group, lab.Port, "to the new x0")
	heir.gets("to the new x0")

	n.onLink("x0", func(l netlink.Link) error { return cmp.Or(netlink.LinkSetDown(l), netlink.LinkSetName(l, "old1")) })
	p.awaitShown("there is no device x0")
}

func TestAHubAndAPeerWaitForTheirAddresses(t *testing.T) {
	n, c := newNode(t), newConfig(t, "allow=10.0.9.0/24")
	source := n.plugHost("up0", a, "fe80::a").sender(a)
	hub := n.proxy("--upstream up0 --peers 10.0.0.1 --wait=peers --config " + string(c))
	hub.awaitShown("Likeliest cause: this machine does not have the address 10.0.0.1")
	hub.reload(c, "allow=10.0.0.2", "msg=reloaded")
	wait := func(flags string) *process {
		p := n.start(tapmld(strings.Fields("run --wait --skip-dad --control " + shortDir(t) + "/control " + flags)...))
		p.awaitOutput(&p.stderr, "waiting for the link")
		return p
	}
	peer, host := wait("--hub 10.0.0.1 --local 10.0.0.2 --output - --join "+a+"@"+group), wait("--interface x0")
	wait("--hub fe80::1%vpn0 --local fe80::2%vpn0").stop(syscall.SIGTERM)
	n.proxy("--peers 10.9.9.9 --allow 10.0.0.0/8 --wait").stop(syscall.SIGTERM)

	n.addIPv4("lo", 1)
	n.addIPv4("lo", 2)
	hub.awaitGrant("10.0.0.2", group, "include "+a)
	source.sendTo(t, group, lab.Port, "at last")
	peer.awaitOutput(&peer.stdout, "at last")
	hub.awaitOutput(&hub.stderr, `msg="a problem has ended" problem=no_address`)
	n.plugHost("x0", "fe80::11")
	host.awaitOutput(&host.stderr, "msg=ready")
}

func TestAnAddressOrAPatternIsNoLinkUnlessADeviceHasThatName(t *testing.T) {
	n := newNode(t)
	n.plugHost("up0", a)
	n.addIPv4("up0", 1)
	for line, want := range map[string]string{
		"proxy --upstream 10.0.0.1 --downstream x0":  "write --upstream up0",
		"proxy --upstream up0 --downstream 10.0.0.9": "use --peers",
		"proxy --upstream up0 --downstream ppp+":     "looks like a pattern",
		"proxy --downstream eth* --wait":             "looks like a pattern",
		"run --tap 10.0.0.9":                         "use --hub",
		"run --interface 10.0.0.1/24":                "write --interface up0",
	} {
		p := n.start(tapmld(strings.Fields(line)...))
		equal(t, "the exit status of "+line, p.wait(), 2)
		wantAll(t, p.stderr.String(), want)
	}
	n.plugHost("ppp+", "fe80::11")
	equal(t, "links", n.proxy("--downstream ppp+").linkNames(), "ppp+")
}

// A unit restarts a service that a signal has ended, but not one that exits with 2.
func TestACrashIsNotTakenForWrongUsage(t *testing.T) {
	in := newNode(t).run("--skip-dad")
	must(t, unix.Prlimit(in.cmd.Process.Pid, unix.RLIMIT_CORE, new(unix.Rlimit), nil))
	in.signal(syscall.SIGSEGV)
	in.wait()
	status, _ := in.cmd.ProcessState.Sys().(syscall.WaitStatus)
	equal(t, "the signal that ended it", status.Signal(), syscall.SIGABRT)
}

func TestTwoRunsShareAnInterface(t *testing.T) {
	n, dir := newNode(t), shortDir(t)
	source := n.plugHost("up0", a, "fe80::a").sender(a)
	n.hide("/run")
	start := func(line string) *process {
		cmd := tapmld(strings.Fields(line)...)
		cmd.Env = append(os.Environ(), "XDG_RUNTIME_DIR="+dir, "TMPDIR="+dir)
		return n.start(cmd)
	}
	first, second := start("run --interface up0 --output "+dir+"/first --join "+asmGroup), start("run --interface up0 --output - --join "+a+"@"+group)
	first.awaitOutput(&first.stderr, "msg=ready")
	second.awaitOutput(&second.stderr, "msg=ready")
	source.sendTo(t, asmGroup, lab.Port, "one")
	source.sendTo(t, group, lab.Port, "two")
	await(t, "the outputs", "one two", func() string { return contents(dir+"/first") + " " + second.stdout.String() })

	show := start("show")
	show.fails("2 instances are running")
	wantAll(t, show.stderr.String(), "/up0.sock ([", "/up0-2.sock ([", "(["+asmGroup+"]:5001 on up0)", "(["+group+"]:5001 on up0)")
	start("run --interface up0 --output " + dir + "/first").fails("another instance is writing")
	equal(t, "the first recording", contents(dir+"/first"), "one")
}
