package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const (
	allowA    = "ALLOW " + group + " " + a
	blockA    = "BLOCK " + group + " " + a
	solicited = "ff02::1:ff00:2"
)

func (n node) hasLink(name string) bool {
	return n.Do(func() error { return lab.OnLink(name, func(netlink.Link) error { return nil }) }) == nil
}

func (n node) setUp(name string, up bool) {
	n.Helper()
	n.do(func() error { return lab.SetUp(name, up) })
}

// asNobody has cmd run with no privilege at all: as a user other than root, in a
// user namespace of its own.
func asNobody(cmd *exec.Cmd) {
	lab.AsRootOfUserNamespace(cmd)
	cmd.SysProcAttr.UidMappings[0].ContainerID, cmd.SysProcAttr.GidMappings[0].ContainerID = 1000, 1000
}

func TestASignalSendsTheLeavesAndRemovesWhatWasMade(t *testing.T) {
	n := newNode(t)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		in := n.run("--join", a+","+group)
		w := n.sniff("tap0")
		in.stop(signal)
		w.awaitItems(patience, blockA, blockA, "TO_IN "+solicited, "TO_IN "+solicited)
		_, err := os.Stat(in.control)
		equal(t, "the device and the socket are left", fmt.Sprint(n.hasLink("tap0"), err == nil), "false false")
	}
}

func TestAnUnprivilegedUserRunsOnATAPMadeBeforehand(t *testing.T) {
	n := newNode(t)
	run := func() *exec.Cmd {
		cmd := tapmld("run", "--tap", "tap0", "--addr", hostLocal+"/64", "--join", a+","+group)
		asNobody(cmd)
		return cmd
	}
	n.start(run()).fails("permission denied: run with CAP_NET_ADMIN, or use a device made by: ip tuntap add tap0")

	// It is down, and the user cannot bring it up.
	n.do(func() error { return lab.AddTAP("tap0") })
	w, in := n.sniff("tap0"), n.runCommand(run())
	in.awaitOutput(&in.stderr, "ip link set tap0 up")
	n.setUp("tap0", true)
	w.awaitItems(patience, allowA)
	in.stop(syscall.SIGTERM)
	equal(t, "the device is left in place", n.hasLink("tap0"), true)
}

func TestNetAdminAloneIsEnoughToMakeADevice(t *testing.T) {
	n := newNode(t)
	cmd := tapmld("run", "--tap", "tap0", "--join", group)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, AmbientCaps: []uintptr{unix.CAP_NET_ADMIN}}
	asNobody(cmd)
	in := n.runCommand(cmd)
	process, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
	must(t, err)
	wantAll(t, string(process), fmt.Sprintf("CapEff:\t%016x", 1<<unix.CAP_NET_ADMIN))
	await(t, "Reports leave", true, func() bool { return in.status().Counters["reports_sent"] > 0 })
	in.stop(syscall.SIGTERM)
}

func TestASecondInstanceHarmsNothing(t *testing.T) {
	n := newNode(t)
	in, dir := n.run(), shortDir(t)
	must(t, os.WriteFile(dir+"/out", []byte("kept"), 0o600))
	n.start(tapmld("run", "--tap", "tap0", "--control", dir+"/s", "--output", dir+"/out")).fails("device is busy")
	n.start(tapmld("run", "--tap", "tap1", "--control", in.control, "--output", dir+"/out")).fails("is in use")
	n.start(tapmld("run", "--tap", "lo", "--control", dir+"/s")).fails("not a TAP device")
	kept, err := os.ReadFile(dir + "/out")
	must(t, err)
	equal(t, "the file, and a stray device", fmt.Sprint(string(kept), " ", n.hasLink("tap1")), "kept false")
	equal(t, "the first instance", in.status().Compatibility, "MLDv2")
}

func TestADuplicateAddressEndsTheRun(t *testing.T) {
	sw := newSwitch(t, 2)
	sw.addKernelHost("port1", a)
	sw.start(tapmld("run", "--tap", "tap0", "--addr", a+"/64", "--control", shortDir(t)+"/s")).fails("another node on the link has the address " + a)
}

func TestEverythingIsAnnouncedWhenTheTAPComesBack(t *testing.T) {
	n := newNode(t)
	in := n.run("--join", a+","+group)
	w := n.sniff("tap0")
	time.Sleep(1200 * time.Millisecond) // Nothing is left to send, so no write will fail.
	for _, change := range []string{"", asmGroup} {
		n.setUp("tap0", false)
		want := []string{allowA, "TO_EX " + solicited}
		if change != "" {
			in.call("listen", change)
			await(t, "writes fail", true, func() bool { return in.status().Counters["write_errors"] > 0 })
			want = append(want, "TO_EX "+change)
		}
		w.Take()
		n.setUp("tap0", true)
		w.awaitItems(2*time.Second, want...)
	}
	w.send(lab.Datagram(ip(b), ip(group), nil))
	w.send(lab.Datagram(ip(a), ip(group), nil))
	await(t, "received", 1, in.received("default"))
}

func TestEverythingIsAnnouncedWhenTheTAPJoinsABridge(t *testing.T) {
	sw := newSwitch(t, 2)
	sw.do(func() error { return lab.OnLink("tap0", netlink.LinkSetNoMaster) })
	sw.run("--join", a+","+group)
	time.Sleep(1200 * time.Millisecond)
	sw.do(func() error { return lab.AddPort("tap0") })
	await(t, "the bridge's entry, with no querier", "include "+a, sw.learnt(group))
}

func TestADeletedTAPEndsTheRun(t *testing.T) {
	n := newNode(t)
	in := n.run("--join", group)
	n.do(func() error { return lab.OnLink("tap0", netlink.LinkDel) })
	in.fails(`TAP "tap0": device is gone`)
}

func TestReportsFollowTheTAPsMTU(t *testing.T) {
	n := newNode(t)
	in := n.run("--join", "ff05::1:0+1000", "--unsolicited-report-interval", "1ms")
	w := n.sniff("tap0")
	for _, mtu := range []int{1280, 9000} {
		n.do(func() error {
			return lab.OnLink("tap0", func(l netlink.Link) error { return netlink.LinkSetMTU(l, mtu) })
		})
		await(t, "MTU", mtu, func() int { return in.status().MTU })
		w.Take()
		w.send(lab.Query{From: ip("fe80::1"), MaxDelay: 500 * time.Millisecond}.Frame())
		records, largest := 0, 0
		await(t, "records", 1001, func() int {
			for _, m := range w.Take() {
				if strings.HasPrefix(m.Items[0], "IS_EX") {
					records, largest = records+len(m.Items), max(largest, m.Size)
				}
			}
			return records
		})
		equal(t, "the largest Report", largest, mtu-(mtu-56)%20)
	}
}

func TestARestartAfterSIGKILL(t *testing.T) {
	sw := newSwitch(t, 2)
	peer := sw.addKernelHost("port1", "fe80::9")
	first := sw.run("--join", a+","+group)
	mac := first.status().MAC
	first.signal(syscall.SIGKILL)
	first.wait()
	first.client("show").fails("no instance is running")

	second := &instance{node: sw, control: first.control}
	second.process = sw.start(tapmld("run", "--tap", "tap0", "--addr", hostLocal+"/64", "--join", b+","+asmGroup, "--control", first.control))
	second.awaitOutput(&second.stderr, "msg=ready")
	await(t, "the bridge's entry", "include "+b, sw.learnt(asmGroup))
	equal(t, "the MAC, which neighbours have cached", second.status().MAC, mac)
	equal(t, "the host answers", peer.pings(hostLocal), true)
}

func TestBadControlClientsHoldUpNothing(t *testing.T) {
	n := newNode(t)
	in := n.run("--join", "ff05::1:0+20000")
	descriptors := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", in.cmd.Process.Pid))
		must(t, err)
		return len(entries)
	}
	before := descriptors()
	dial := func(request string) net.Conn {
		conn, err := net.Dial("unix", in.control)
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = conn.Write([]byte(request))
		must(t, err)
		return conn
	}
	requests := []string{"", "\xff\x00rubbish\n\n", "GET /v1/status HTTP/1.1\r\nHost: x\r\n\r\n", "GET /v1/events HTTP/1.1\r\nHost: x\r\n\r\n"}
	var conns []net.Conn
	for _, request := range requests {
		conns = append(conns, dial(request))
	}
	w := n.sniff("tap0")
	w.send(lab.Query{From: ip("fe80::1")}.Frame()) // More events than the watcher's socket holds.
	in.call("listen", group, "--include", a)
	w.awaitItems(patience, allowA)

	for _, conn := range conns {
		must(t, conn.Close())
	}
	await(t, "descriptors leaked", true, func() bool { return descriptors() <= before })
	for _, request := range requests {
		dial(request)
	}
	in.stop(syscall.SIGTERM)
}
