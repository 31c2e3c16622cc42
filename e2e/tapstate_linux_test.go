package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/tapdev"
)

var (
	linkIsDown = tapdev.State{Known: true, Forwarding: true}
	linkWorks  = tapdev.State{Known: true, Up: true, Carrier: true, Forwarding: true}
	portIsHeld = tapdev.State{Known: true, Up: true, Carrier: true, Bridge: lab.Bridge}
	portWorks  = tapdev.State{Known: true, Up: true, Carrier: true, Bridge: lab.Bridge, Forwarding: true}
)

func TestBothRolesAnnounceWhenSTPLetsThePortForward(t *testing.T) {
	sw := newSwitch(t, 2)
	sw.do(func() error {
		return lab.SetBridge(lab.Interval(nl.IFLA_BR_FORWARD_DELAY, 2*time.Second), nl.NewRtAttr(nl.IFLA_BR_STP_STATE, nl.Uint32Attr(1)))
	})
	device, w := sw.openTAP("tap0"), sw.sniff(lab.Bridge)
	equal(t, "the state at first", device.State(), portIsHeld)
	_, err := sw.view(device).host.MLD().StartRouter(mldproto.RouterOptions{StartupQueryCount: 1})
	must(t, err)

	// The port listens and learns for four seconds, and by then all else has been sent.
	await(t, "the state", portWorks, device.State)
	w.awaitItems(patience, "Query ::", "ALLOW "+group+" "+a+" "+b)
	await(t, "the bridge's entry", "include "+a+" "+b, sw.learnt(group))
}

func TestAPortFollowsItsBridge(t *testing.T) {
	sw := newSwitch(t, 2)
	device := sw.openTAP("tap0")
	equal(t, "the state", device.State(), portWorks)
	sw.setUp(lab.Bridge, false)
	await(t, "with the bridge down", portIsHeld, device.State)
	ups := linkUps(device)
	sw.setUp(lab.Bridge, true)
	await(t, "OnLinkUp", true, func() bool { return ups() > 0 })
	sw.setUp(lab.Bridge, false)
	sw.onLink(lab.Bridge, func(l netlink.Link) error { return netlink.LinkSetName(l, "renamed") })
	await(t, "the bridge's name", "renamed", func() string { return device.State().Bridge })
	sw.onLink("renamed", netlink.LinkDel)
	await(t, "with the bridge deleted", linkWorks, device.State)
}

func TestChangesAreSeenAfterAFloodOfOtherEvents(t *testing.T) {
	n := newNode(t)
	n.do(func() error { return lab.AddVeth("other0", "other1") })
	device := n.openTAP("tap0")
	var stall sync.RWMutex
	ups := linkUps(device)
	device.OnLinkUp(func() { stall.RLock(); defer stall.RUnlock() })
	flap := func() {
		n.setUp("tap0", false)
		n.setUp("tap0", true)
	}
	var before int64
	func() {
		stall.Lock()
		defer stall.Unlock()
		flap()
		await(t, "the watcher is stalled", true, func() bool { return ups() > 0 })
		for i := range 4000 {
			n.setLinkMTU("other0", 1300+i%2)
		}
		n.setLinkMTU("tap0", 1400)
		flap()
		before = ups()
	}()
	await(t, "the MTU", 1400, device.MTU)
	await(t, "OnLinkUp for the flap that was lost", true, func() bool { return ups() > before })
	n.setLinkMTU("tap0", 1450)
	await(t, "the next MTU", 1450, device.MTU)
}

// moveLink gives a link to another node, where it is down.
func (n node) moveLink(name string, to node) {
	n.Helper()
	var handle netns.NsHandle
	to.do(func() (err error) {
		handle, err = netns.Get()
		return err
	})
	defer handle.Close()
	n.onLink(name, func(l netlink.Link) error { return netlink.LinkSetNsFd(l, int(handle)) })
}

func TestATAPIsFollowedFromNamespaceToNamespace(t *testing.T) {
	home := newNode(t)
	device := home.openTAP("tap0")
	v, here, name := home.view(device), home, "tap0"
	for i, next := range []node{home.another(), home.another(), home} {
		// These take the TAP's index, so that it gets a new one.
		next.do(func() error { return lab.AddVeth(fmt.Sprint("a", i), fmt.Sprint("b", i)) })
		here.moveLink(name, next)
		next.onLink(name, func(l netlink.Link) error { return netlink.LinkSetName(l, fmt.Sprint("moved", i)) })
		here, name = next, fmt.Sprint("moved", i)
		await(t, "the state on arrival", linkIsDown, device.State)

		ups := linkUps(device)
		here.setLinkMTU(name, 1300+i)
		await(t, "the MTU", uint32(1300+i), device.MTU)
		here.do(func() error { return cmp.Or(lab.AddBridge("fe80::5"), lab.AddPort(name)) })
		await(t, "the state", portWorks, device.State)
		await(t, "OnLinkUp", true, func() bool { return ups() > 0 })
		here.sniff(name).send(lab.Datagram(ip(a), ip(group), []byte(name)))
		v.gets([]byte(name))
	}
}

func TestFollowingATAPDoesNotKeepItsNamespaceAlive(t *testing.T) {
	home := newNode(t)
	device := home.openTAP("tap0")
	home.view(device)
	func() {
		ns, err := lab.NewNamespace()
		must(t, err)
		defer ns.Close()
		container := node{T: t, Namespace: ns}
		home.moveLink("tap0", container)
		container.setLinkMTU("tap0", 1400)
		await(t, "the MTU", 1400, device.MTU)
	}()
	await(t, "the device is gone", true, func() bool { return errors.Is(device.Err(), tapdev.ErrGone) })
}

// printState is a guest that opens tap0, and prints each new state with the MTU.
func printState() error {
	device, err := tapdev.Open("tap0", tapdev.Options{})
	if err != nil {
		return err
	}
	for last := ""; ; time.Sleep(10 * time.Millisecond) {
		if now := fmt.Sprintln(device.State(), device.MTU()); now != last {
			fmt.Print(now)
			last = now
		}
	}
}

func TestAMovedTAPIsFollowedAsFarAsPrivilegeAllows(t *testing.T) {
	for name, c := range map[string]struct {
		capabilities []int
		want         string
	}{
		"CAP_NET_ADMIN": {[]int{unix.CAP_NET_ADMIN}, fmt.Sprint(linkWorks, 1400)},
		"none":          {nil, fmt.Sprint(tapdev.State{}, 1500)},
	} {
		t.Run(name, func(t *testing.T) {
			home := newNode(t)
			away := home.another()
			home.do(func() error { return cmp.Or(lab.AddTAP("tap0"), lab.SetUp("tap0", true)) })
			for capability := range unix.CAP_CHECKPOINT_RESTORE + 1 { // A child of root gets only what stays in this set.
				if !slices.Contains(c.capabilities, capability) {
					home.do(func() error { return unix.Prctl(unix.PR_CAPBSET_DROP, uintptr(capability), 0, 0, 0) })
				}
			}
			cmd := exec.Command("/proc/self/exe")
			cmd.Env = []string{guestVariable + "=state"}
			p := home.start(cmd)
			p.awaitOutput(&p.stdout, fmt.Sprint(linkWorks, 1500))
			home.moveLink("tap0", away)
			await(t, "the move is noticed", true, func() bool { return !strings.HasSuffix(p.stdout.String(), fmt.Sprintln(linkWorks, 1500)) })
			away.setLinkMTU("tap0", 1400)
			away.setUp("tap0", true)
			p.awaitOutput(&p.stdout, c.want)
		})
	}
}

func TestAnInterfaceThatMovesAwayIsGone(t *testing.T) {
	n := newNode(t)
	n.do(func() error { return lab.AddVeth("eth0", "eth1") })
	device := n.device(tapdev.OpenInterface, "eth0", tapdev.Options{})
	n.moveLink("eth0", n.another())
	await(t, "the device is gone", true, func() bool { return errors.Is(device.Err(), tapdev.ErrGone) })
}

func TestABridgeKeepsItsMACAndMTUWhenATAPJoins(t *testing.T) {
	withPort := func(mac ...byte) func(n node) {
		return func(n node) {
			n.do(func() error { return cmp.Or(lab.AddVeth("port1", "eth0"), lab.AddPort("port1")) })
			n.setLinkMAC("port1", mac)
			n.setLinkMTU("port1", 9000)
		}
	}
	for name, prepare := range map[string]func(n node){
		"no port":                  func(node) {},
		"a port":                   withPort(0xfe, 0x54, 0, 0, 0, 1),
		"a port with the last MAC": withPort(0xfe, 0xff, 0xff, 0xff, 0xff, 0xff),
		"a TAP made with a low MAC": func(n node) {
			withPort(0xfe, 0x54, 0, 0, 0, 1)(n)
			n.do(func() error { return lab.AddTAP("tap0") })
			n.setLinkMAC("tap0", net.HardwareAddr{2, 0, 0, 0, 0, 1})
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t)
			n.do(func() error { return lab.AddBridge("fe80::5") })
			prepare(n)
			bridge := func() string {
				l := n.linkAttrs(lab.Bridge)
				return fmt.Sprint(l.HardwareAddr, l.MTU)
			}
			before, device := bridge(), n.device(tapdev.Open, "tap0", tapdev.Options{Bridge: lab.Bridge})
			equal(t, "the bridge", bridge(), before)
			equal(t, "the state", device.State(), portWorks)
			equal(t, "the MTU", int(device.MTU()), n.linkAttrs(lab.Bridge).MTU)
			v := n.view(device)
			await(t, "the bridge's entry", true, func() bool { return n.learnt(group)() != "" })
			v.host.Close()
			equal(t, "the bridge afterwards", bridge(), before)
		})
	}
}

func TestABridgeKeepsItsMACWhenOurTAPsAreAddedByHand(t *testing.T) {
	n := newNode(t)
	mac := net.HardwareAddr{0xfe, 0x54, 0, 0, 0, 1}
	n.do(func() error {
		return cmp.Or(lab.AddBridge("fe80::5"), lab.AddVeth("port1", "eth0"), lab.AddPort("port1"))
	})
	n.setLinkMAC("port1", mac)
	for i := range 4 {
		name := n.openTAP(fmt.Sprint("tap", i)).Name()
		n.do(func() error { return lab.AddPort(name) })
		equal(t, "the bridge's MAC", n.linkAttrs(lab.Bridge).HardwareAddr.String(), mac.String())
	}
}

func TestATAPThatCannotJoinItsBridgeChangesNothing(t *testing.T) {
	sw := newSwitch(t, 2)
	sw.refuses(tapdev.Open, "tap1", tapdev.Options{Bridge: "br1"}, tapdev.ErrNoInterface, "ip link add br1")
	sw.refuses(tapdev.Open, "tap1", tapdev.Options{Bridge: "lo"}, tapdev.ErrNotBridge, "type bridge")
	sw.refuses(tapdev.Open, "tap1", tapdev.Options{Bridge: "br 0"}, tapdev.ErrBadName, "no space")
	equal(t, "a device was left", sw.hasLink("tap1"), false)

	// The kernel refuses a port that carries a macvlan, after it has changed its MTU.
	sw.do(func() error { return cmp.Or(lab.AddTAP("tap1"), lab.AddTAP("tap2")) })
	sw.setLinkMTU("tap2", 1400)
	macvlan := &netlink.Macvlan{LinkAttrs: netlink.NewLinkAttrs()}
	macvlan.Name, macvlan.ParentIndex = "child", sw.linkAttrs("tap2").Index
	sw.do(func() error { return netlink.LinkAdd(macvlan) })
	options := tapdev.Options{Bridge: lab.Bridge}
	sw.refuses(tapdev.Open, "tap2", options, unix.EBUSY, "join the bridge")
	sw.keepCapabilities()
	sw.refuses(tapdev.Open, "tap1", options, os.ErrPermission, "ip link set tap1 master br0")
	for name, mtu := range map[string]int{"tap1": 1500, "tap2": 1400} {
		l := sw.linkAttrs(name)
		equal(t, name+"'s MTU, bridge and flag", fmt.Sprint(l.MTU, l.MasterIndex, l.RawFlags&unix.IFF_UP), fmt.Sprint(mtu, 0, 0))
	}
	equal(t, "a TAP that is a port already", sw.device(tapdev.Open, "tap0", options).State(), portWorks)
}
