package sandbox

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// network is a namespace for a guest, and one that holds the other ends of its links.
type network struct {
	*testing.T
	outside, inside *lab.Namespace
	eth0, eth1      *link
}

// link is one of a guest's links, with wires on its other end.
type link struct {
	*testing.T
	name, peer    string
	local, global string
	index         int // as the guest sees it
	mld, capture  *lab.Wire
}

// String returns what stands for the link's index in a command.
func (l *link) String() string { return "<" + l.name + ">" }

func newNamespace(t *testing.T) *lab.Namespace {
	t.Helper()
	ns, err := lab.NewNamespace()
	must(t, err)
	t.Cleanup(ns.Close)
	must(t, ns.Do(func() error { return lab.Sysctl("default", "disable_ipv6", "1") }))
	return ns
}

// newNetwork makes eth0 as a macvlan, which drops the groups that its kernel has not
// joined, and eth1 as a veth.
func newNetwork(t *testing.T) *network {
	t.Helper()
	n := &network{T: t, outside: newNamespace(t), inside: newNamespace(t),
		eth0: &link{T: t, name: "eth0", peer: "peer0", local: local0, global: global0},
		eth1: &link{T: t, name: "eth1", peer: "peer1", local: local1, global: global1}}
	must(t, n.outside.Do(func() error { return n.inside.AddVeth("peer0", "lower") }))
	must(t, n.inside.Do(func() error {
		return cmp.Or(lab.SetUp("lower", true), lab.OnLink("lower", func(lower netlink.Link) error {
			macvlan := &netlink.Macvlan{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.MACVLAN_MODE_BRIDGE}
			macvlan.Name, macvlan.ParentIndex = "eth0", lower.Attrs().Index
			return netlink.LinkAdd(macvlan)
		}))
	}))
	must(t, n.outside.Do(func() error { return n.inside.AddVeth("peer1", "eth1") }))
	for _, l := range n.links() {
		must(t, n.outside.Do(func() error { return lab.SetUp(l.peer, true) }))
	}
	n.configure()
	for _, l := range n.links() {
		must(t, n.outside.Do(func() (err error) {
			if l.mld, err = lab.Sniff(l.peer); err == nil {
				l.capture, err = lab.OpenListeningWire(l.peer)
			}
			return cmp.Or(err, lab.AwaitRunning(l.peer))
		}))
		t.Cleanup(func() { _, _ = l.mld.Close(), l.capture.Close() })
	}
	return n
}

func (n *network) links() []*link { return []*link{n.eth0, n.eth1} }

// configure gives the links their addresses, one after the other so that the routes
// prefer eth0.
func (n *network) configure() {
	n.Helper()
	for _, l := range n.links() {
		must(n.T, n.inside.Do(func() error {
			return cmp.Or(lab.Sysctl(l.name, "mldv2_unsolicited_report_interval", "10"), lab.SetUp(l.name, true), lab.AwaitRunning(l.name),
				lab.Configure(l.name, l.local, l.global))
		}))
	}
}

func (l *link) send(frame []byte) {
	l.Helper()
	_, err := l.mld.Write(frame)
	must(l.T, err)
}

// probeFrames returns a datagram "SOURCE>GROUP" from every source to every group, and an end.
func probeFrames() (frames [][]byte) {
	for _, g := range groups {
		for _, source := range sources {
			frames = append(frames, lab.Datagram(ip(source), ip(g), []byte(source+">"+g)))
		}
	}
	return append(frames, lab.Datagram(ip(a), ip(markerGroup), []byte("end")))
}

func (l *link) probe() {
	l.Helper()
	for _, frame := range probeFrames() {
		l.send(frame)
	}
}

// nextDatagram describes the next UDP datagram that the guest has sent.
func (l *link) nextDatagram() string {
	l.Helper()
	must(l.T, l.capture.SetReadDeadline(time.Now().Add(patience)))
	for frame := make([]byte, 1514); ; {
		n, err := l.capture.Read(frame)
		must(l.T, err)
		packet := gopacket.NewPacket(frame[:n], layers.LayerTypeEthernet, gopacket.Default)
		if slices.Equal(packet.LinkLayer().LinkFlow().Src().Raw(), lab.PeerMAC) || packet.Layer(layers.LayerTypeUDP) == nil {
			continue
		}
		from, to := packet.NetworkLayer().NetworkFlow().Endpoints()
		text := fmt.Sprintf("%s on %s from %v to %v", packet.TransportLayer().LayerPayload(), l.name, from, to)
		if header, ok := packet.NetworkLayer().(*layers.IPv6); ok {
			text += fmt.Sprint(" hops ", header.HopLimit)
		}
		return text
	}
}

// records returns what the guest has sent since the last call, but for the groups of
// its own addresses: under runsc, the kernel leaves those as the sandbox joins them.
func (l *link) records() (records []string) {
	for _, m := range l.mld.Take() {
		if m.From == ip(l.local) {
			records = append(records, m.Items...)
		}
	}
	return slices.DeleteFunc(records, func(record string) bool { return strings.Contains(record, " ff02::1:ff") })
}

// awaitRecords waits until each of want has been sent.
func (l *link) awaitRecords(want ...string) {
	l.Helper()
	for start := time.Now(); len(want) > 0; time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			l.Fatalf("%q and %d more were not sent on %s", want[0], len(want)-1, l.name)
		}
		sent := l.records()
		want = slices.DeleteFunc(want, func(record string) bool { return slices.Contains(sent, record) })
	}
}
