package vxlan_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack/vxlan"
)

func ping() []byte { return icmp(ip("fe80::7"), ip("fe80::1"), []byte{128, 0, 0, 0, 0, 1, 0, 1}) }

// feed gives c a datagram as soon as it has room for one.
func (c *conn) feed(from string, payload []byte) {
	c.inbox <- datagram{netip.AddrPortFrom(ip(from), 50000), payload}
}

// gate returns a function that blocks until open is called.
func gate() (wait, open func()) {
	opened := make(chan struct{})
	open = sync.OnceFunc(func() { close(opened) })
	return func() { <-opened }, open
}

// hubBlockedTo returns a hub whose writes to one address wait.
func (v *vpn) hubBlockedTo(address string, wait func(), options vxlan.HubOptions) (hub, *conn) {
	c := v.listen("10.0.0.1")
	c.beforeWrite = func(to netip.Addr) error {
		if to == ip(address) {
			wait()
		}
		return nil
	}
	return v.hubOn(c, options), c
}

func (v *vpn) streamPasses(h hub, to string) {
	v.t.Helper()
	sender, a := v.peer("10.0.0.2", source), v.peer(to).join(h, groupA)
	sender.send(groupA, "text")
	a.expect("text")
}

func TestAPeerWhoseWritesBlockCannotStopTheHubWithPings(t *testing.T) {
	t.Parallel()
	for _, nonBlocking := range []bool{false, true} {
		var options vxlan.HubOptions
		options.Link.Proxy.NonBlocking = nonBlocking
		v := &vpn{t: t}
		wait, open := gate()
		defer open()
		h, c := v.hubBlockedTo("10.0.0.9", wait, options)
		for range 100 {
			c.feed("10.0.0.9", ping())
		}
		v.streamPasses(h, "10.0.0.3")
	}
}

func TestTheReaderWaitsForNoLinkThatComesOrGoes(t *testing.T) {
	t.Parallel()
	for _, hook := range []string{"Wrap", "Added", "Removed"} {
		wait, open := gate()
		defer open()
		var entered atomic.Bool
		stall := func(in string, address netip.Addr) {
			if in == hook && address == ip("10.0.0.9") {
				entered.Store(true)
				wait()
			}
		}
		v := &vpn{t: t}
		h := v.hub(vxlan.HubOptions{
			Wrap:    func(a netip.Addr, link netstack.LinkEndpoint) netstack.LinkEndpoint { stall("Wrap", a); return link },
			Added:   func(p vxlan.Peer) { stall("Added", p.Addr) },
			Removed: func(p vxlan.Peer) { stall("Removed", p.Addr) },
		})
		sender, a := v.peer("10.0.0.2", source).join(h, groupB), v.peer("10.0.0.3").join(h, groupA)
		if v.listen("10.0.0.9").tellHub(join()); hook == "Removed" {
			await(t, "the peer", func() bool { return h.link("10.0.0.9") != nil })
			go h.link("10.0.0.9").Remove()
		}
		await(t, "the hook", entered.Load)
		v.listen("10.0.0.10").tellHub(join())
		sender.send(groupA, "text")
		a.expect("text")
	}
}

func TestWhatWaitsForAPeersReceiverIsBoundedAndLeavesRoomForOthers(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	c := v.listen("10.0.0.1")
	h := v.hubOn(c, vxlan.HubOptions{})
	wait, open := gate()
	defer open()
	large, sent := icmp(ip("fe80::7"), ip("ff02::16"), append([]byte{143}, make([]byte, 1400)...)), uint64(0)
	for i := range 14 { // These leave nothing of what the inboxes share.
		address := fmt.Sprint("10.0.1.", i)
		c.feed(address, join())
		await(t, "the peer", func() bool { return h.wants(address, groupA) })
		h.link(address).OnEvent(func(ev mldproto.Event) {
			if ev.Kind == mldproto.EventReceived {
				wait()
			}
		})
		c.feed(address, join())
		for before := h.Counters().QueueFull; h.Counters().QueueFull < before+1000 && sent < 100_000; sent++ {
			c.feed(address, large)
		}
	}
	if held := h.Waiting(); held > 17<<20 || held < 15<<20 {
		t.Fatalf("the inboxes hold %d bytes", held)
	}
	for range 3 {
		c.feed("10.0.0.3", report(5, groupB))
	}
	await(t, "another peer's join", func() bool { return h.wants("10.0.0.3", groupB) })
	open()
	await(t, "each frame to be counted", func() bool { n := h.Counters(); return n.Received+n.QueueFull == sent+2*14+3 && h.Waiting() == 0 })
}

func TestPeersThatSendManyReportsTakeTurnsAndOthersDoNot(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	c := v.listen("10.0.0.1")
	h := v.hubOn(c, vxlan.HubOptions{})
	v.peer("10.0.0.4").join(h, groupB)
	h.TakeTurn(func() {
		for range 100 {
			c.feed("10.0.0.9", report(5, ip("ff3e::c")))
		}
		a := v.peer("10.0.0.3").join(h, groupA)
		c.feed("10.0.0.9", data(source)) // It does not wait behind the Reports.
		await(t, "the flooder's own packet", func() bool { return h.link(a.address).Counters().Forwarded == 1 })
		v.streamPasses(h, "10.0.0.5")
		if n := h.link("10.0.0.9").Interface().Counters().ReportsReceived; n == 100 {
			t.Error("all of a flood of Reports were handled out of turn")
		}
	})
	await(t, "the rest", func() bool { return h.link("10.0.0.9").Interface().Counters().ReportsReceived == 100 })
}

func TestAFramePastTheMTUIsDropped(t *testing.T) {
	t.Parallel()
	for mtu, most := range map[uint32]int{0: 1500, 1280: 1500, 9000: 9000} {
		h := (&vpn{t: t}).hub(vxlan.HubOptions{Options: vxlan.Options{MTU: mtu}})
		h.Handle(ip("10.0.0.2"), packet(source, groupA, 253, make([]byte, most-40+1)))
		h.Handle(ip("10.0.0.3"), packet(source, groupA, 253, make([]byte, most-40)))
		if n := h.Counters(); n.TooBig != 1 || n.Received != 1 || h.link("10.0.0.2") != nil {
			t.Errorf("with MTU %d, the counters are %+v", mtu, n)
		}
	}
}

// failing is a socket whose reads fail while it has errors to give.
type failing struct {
	*conn
	left atomic.Int64
	err  error
}

func (c *failing) ReadFrom(b []byte) (int, net.Addr, error) {
	if c.left.Add(-1) >= 0 {
		return 0, nil, c.err
	}
	return c.conn.ReadFrom(b)
}

func TestAReadThatFailsIsCountedAndTheNextIsTried(t *testing.T) {
	t.Parallel()
	const wsaenetreset = syscall.Errno(10052)
	for err, times := range map[error]int64{
		&net.OpError{Op: "read", Err: os.NewSyscallError("recvfrom", syscall.ECONNREFUSED)}: 1100,
		wsaenetreset:                         1,
		errors.New("connection was refused"): 3,
	} {
		v := &vpn{t: t}
		hubConn, peerConn := &failing{conn: v.listen("10.0.0.1"), err: err}, &failing{conn: v.listen("10.0.0.7"), err: err}
		hubConn.left.Store(times)
		peerConn.left.Store(times)
		h, link := v.hubOn(hubConn, vxlan.HubOptions{}), must(vxlan.NewLink(peerConn, hubAt, vxlan.Options{}))
		defer link.Close()
		peerConn.tellHub(join())
		await(t, "the hub's Query", func() bool { return link.Counters().Received > 0 })
		for _, n := range []vxlan.Counters{h.Counters(), link.Counters()} {
			if n.ReadErrors != uint64(times) || !errors.Is(n.LastError, err) || h.Err() != nil || link.Err() != nil {
				t.Errorf("after %v, the counters are %+v", err, n)
			}
		}
	}
}

func TestASocketThatOnlyFailsEndsItsLink(t *testing.T) {
	t.Parallel()
	c := &failing{conn: (&vpn{t: t}).listen("10.0.0.2"), err: errors.New("the tunnel is gone")}
	c.left.Store(1 << 40)
	link := must(vxlan.NewLink(c, hubAt, vxlan.Options{}))
	defer link.Close()
	await(t, "the end", func() bool { return errors.Is(link.Err(), c.err) })
}

func TestARemovedPeerIsNotKeptByItsTimer(t *testing.T) {
	var freed atomic.Bool
	h := (&vpn{t: t}).hub(vxlan.HubOptions{})
	h.Handle(ip("10.0.0.2"), join())
	h.OnPeerFreed(ip("10.0.0.2"), func() { freed.Store(true) })
	h.link("10.0.0.2").Remove()
	await(t, "the peer to be freed", func() bool { time.Sleep(10 * time.Millisecond); runtime.GC(); return freed.Load() })
}
