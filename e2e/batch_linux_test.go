package e2e

import (
	"cmp"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"gvisor.dev/gvisor/pkg/tcpip"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/tapdev"
)

// lingerer lets its device pause for as long as that likes.
type lingerer struct {
	netstack.NetworkDispatcher
	wire
	frames  atomic.Int64
	lingers atomic.Bool
}

func (l *lingerer) DeliverNetworkPacket(_ tcpip.NetworkProtocolNumber, pkt *netstack.PacketBuffer) {
	burst, _ := pkt.Owner.(interface{ Linger(time.Duration) bool })
	l.lingers.Store(burst.Linger(time.Hour))
	l.frames.Add(1)
}

// newLingerer opens eth0 as a TAP device, or as one end of a veth pair.
func (n node) newLingerer(isTAP bool) (*lingerer, *tapdev.Device) {
	n.do(func() error { return lab.Sysctl("default", "disable_ipv6", "1") })
	open, from := tapdev.Open, "eth0"
	if !isTAP {
		open, from = tapdev.OpenInterface, "far0"
		n.do(func() error {
			return cmp.Or(lab.AddVeth("eth0", from), lab.SetUp("eth0", true), lab.SetUp(from, true), lab.AwaitRunning(from))
		})
	}
	device := n.device(open, "eth0", tapdev.Options{})
	l := &lingerer{wire: n.sniff(from)}
	device.Attach(l)
	return l, device
}

func (l *lingerer) datagram() { l.send(lab.Datagram(ip(a), ip(group), numbered(0))) }

// pause begins one of over a minute, and returns how many frames have been sent. One datagram
// in a hundred ends a pause, so it may have to try again.
func (l *lingerer) pause() (sent int64) {
	l.Helper()
	sent = l.frames.Load()
	for range 6 {
		time.Sleep(1200 * time.Millisecond)
		if l.frames.Load() < sent {
			return sent
		}
		l.datagram()
		sent++
	}
	l.Fatal("no datagram waits")
	return 0
}

func TestWhatEndsADevicesPause(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*lingerer, *tapdev.Device){
		"MLD": func(l *lingerer, _ *tapdev.Device) {
			sent := l.pause()
			l.send(lab.Query{From: ip("fe80::1")}.Frame())
			await(l.T, "frames", sent+1, l.frames.Load)
		},
		"a flood": func(l *lingerer, _ *tapdev.Device) {
			sent := l.pause()
			for range 3000 {
				l.datagram()
			}
			await(l.T, "the pause is over", true, func() bool { return l.frames.Load() > sent })
		},
		"Close": func(l *lingerer, device *tapdev.Device) {
			l.pause()
			var closed atomic.Bool
			go func() { device.Close(); closed.Store(true) }()
			await(l.T, "the device is closed", true, closed.Load)
		},
	} {
		for kind, isTAP := range map[string]bool{"a TAP": true, "an interface": false} {
			t.Run(name+" on "+kind, func(t *testing.T) { end(newNode(t).newLingerer(isTAP)) })
		}
	}
}

func TestATAPThatHasMovedDoesNotPause(t *testing.T) {
	n := newNode(t)
	l, _ := n.newLingerer(true)
	l.datagram()
	await(t, "it can pause", true, l.lingers.Load)
	far := n.another()
	n.moveLink("eth0", far)
	far.do(func() error { return lab.SetUp("eth0", true) })
	l.wire = far.sniff("eth0")
	await(t, "it can pause", false, func() bool {
		_, _ = l.Write(lab.Datagram(ip(a), ip(group), nil)) // The link may not be up yet.
		return l.lingers.Load()
	})
}

func TestATAPWithAShortQueueDoesNotPause(t *testing.T) {
	n := newNode(t)
	l, _ := n.newLingerer(true)
	l.datagram()
	await(t, "it can pause", true, l.lingers.Load)
	n.do(func() error {
		return lab.OnLink("eth0", func(tap netlink.Link) error { return netlink.LinkSetTxQLen(tap, 250) })
	})
	await(t, "it can pause", false, func() bool {
		l.datagram()
		return l.lingers.Load()
	})
}

func TestARecordingHasTheDatagramsThatWaitedAtTheSignal(t *testing.T) {
	n, path := newNode(t), shortDir(t)+"/out"
	in := n.run("--skip-dad", "--join", group, "--output", path, "--batch", "100ms")
	w, want := n.sniff("tap0"), []byte(nil)
	for i := range 150 {
		time.Sleep(3 * time.Millisecond)
		w.send(lab.Datagram(ip(a), ip(group), numbered(i)))
		want = append(want, numbered(i)...)
	}
	in.stop(syscall.SIGTERM)
	got, err := os.ReadFile(path)
	must(t, err)
	equal(t, "datagrams", len(got)/numberedSize, 150)
	equal(t, "they are in order", string(got) == string(want), true)
}
