package vxlan_test

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/faketime"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

func TestALinkHearsOnlyItsHub(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	p := v.peer("10.0.0.2")
	for _, from := range []string{"10.0.0.3", "10.0.0.1"} {
		must(v.listen(from).WriteTo(generalQuery("fe80::1", 125), p.conn.LocalAddr()))
	}
	await(t, "the hub's Query", func() bool { return p.link.Counters().Received > 0 })
	if c := p.link.Counters(); c.Received != 1 || c.Stranger != 1 || c.LastStranger != ip("10.0.0.3") {
		t.Errorf("counters %+v", c)
	}
}

func TestWhenAPeerAnnouncesItself(t *testing.T) {
	t.Parallel()
	every10 := generalQuery("fe80::1", 10)
	for name, c := range map[string]struct {
		heard map[int][]byte // by second
		until int
		want  []int
	}{
		"no hub":           {nil, 400, []int{1, 3, 7, 15, 31, 63, 127, 252, 377}},
		"a steady hub":     {map[int][]byte{0: every10, 10: every10, 24: every10}, 38, nil},
		"a hub that stops": {map[int][]byte{0: every10}, 50, []int{15, 16, 18, 22, 30, 40, 50}},
		"and comes back":   {map[int][]byte{0: every10, 19: every10}, 35, []int{15, 16, 18, 34, 35}},
		"a specific Query": {map[int][]byte{0: every10, 9: query("fe80::1", groupA, 2, 10, 0, 0)}, 15, []int{15}},
		"a damaged Query":  {map[int][]byte{0: every10, 9: edit(slices.Clone(every10), len(every10)-3, 99)}, 15, []int{15}},
		"a coded interval": {map[int][]byte{0: generalQuery("fe80::1", 0x90)}, 384, []int{384}},
		"an MLDv1 hub":     {map[int][]byte{0: query("fe80::1", ip("::"))}, 188, []int{188}},
	} {
		link, clock := must(vxlan.NewLink((&vpn{}).listen("10.0.0.2"), hubAt, vxlan.Options{})), faketime.NewManualClock()
		link.SetClock(clock)
		var got []int
		second := 0
		link.OnLinkUp(func() { got = append(got, second) })
		for second < c.until {
			if datagram := c.heard[second]; datagram != nil {
				link.Handle(hubAt.Addr(), datagram)
			}
			second++
			clock.Advance(time.Second)
		}
		link.Close()
		if clock.Advance(time.Hour); !slices.Equal(got, c.want) {
			t.Errorf("%s: announced at %v s, want %v", name, got, c.want)
		}
	}
}

func TestAHubsRestartHeals(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(querying(time.Second, 2))
	p := v.peer("10.0.0.2").join(h, groupA)
	h.Close()

	// This leaves only an announcement to tell the next hub of the join.
	announced := make(chan struct{}, 64)
	p.link.OnLinkUp(func() { announced <- struct{}{} })
	await(t, "an announcement to nobody", func() bool { return len(announced) > 0 })
	time.Sleep(10 * quiet.UnsolicitedReportInterval)

	h = v.hub(querying(time.Second, 2))
	await(t, "the new hub to learn of the join", func() bool { return h.wants(p.address, groupA) })
	v.peer("10.0.0.3", source).send(groupA, "text")
	p.expect("text")
}

func TestLeavesAreSentBeforeCloseReturns(t *testing.T) {
	t.Parallel()
	for name, closeIt := range map[string]func(*stack.Host, *vxlan.Link){
		"host": func(h *stack.Host, _ *vxlan.Link) { h.Close() },
		"link": func(_ *stack.Host, l *vxlan.Link) { l.Close() },
	} {
		v := &vpn{t: t}
		hubConn, c := v.listen("10.0.0.1"), v.listen("10.0.0.2")
		c.beforeWrite = func(netip.Addr) error { time.Sleep(20 * time.Millisecond); return nil }
		link := must(vxlan.NewLink(c, hubAt, vxlan.Options{}))
		host := must(stack.New(link, stack.Options{SkipDAD: true}))
		t.Cleanup(host.Close)
		check(t, must(host.ListenUDP(dataPort)).JoinSourceSpecificGroup(stack.NIC, groupA, source))
		record := func(kind byte) func([]byte) bool {
			want := slices.Concat([]byte{kind, 0, 0, 1}, groupA.AsSlice(), source.AsSlice())
			return func(b []byte) bool { return strings.Contains(string(b), string(want)) }
		}
		hubConn.next(record(5))

		closeIt(host, link)
		if c.closed.Err() == nil || !errors.Is(link.Err(), net.ErrClosed) {
			t.Errorf("closing the %s left the socket open, or the error %v", name, link.Err())
		}
		hubConn.next(record(6)) // A closed socket can send no more.
	}
}

func TestCloseWaitsForAWriteButNotForEver(t *testing.T) {
	t.Parallel()
	c, begun, release := (&vpn{t: t}).listen("10.0.0.2"), make(chan struct{}), make(chan struct{})
	defer close(release)
	c.beforeWrite = func(netip.Addr) error {
		close(begun) // A second write would panic.
		<-release
		return nil
	}
	link := must(vxlan.NewLink(c, hubAt, vxlan.Options{}))
	write := func() tcpip.Error {
		var pkts netstack.PacketBufferList
		pkts.PushBack(netstack.NewPacketBuffer(netstack.PacketBufferOptions{Payload: buffer.MakeWithData(join()[atDestinationMAC:])}))
		defer pkts.DecRef()
		_, err := link.WritePackets(pkts)
		return err
	}
	go write()
	<-begun
	start := time.Now()
	link.Close()
	if waited, err := time.Since(start), write(); waited < time.Second || err == nil {
		t.Errorf("Close waited %v, and the next write gave %v", waited, err)
	}
}

func TestALinkOutlastsFailedWritesButNotAFailedRead(t *testing.T) {
	t.Parallel()
	var up atomic.Bool
	v := &vpn{t: t}
	h, c := v.hub(vxlan.HubOptions{}), v.listen("10.0.0.2")
	c.beforeWrite = func(netip.Addr) error {
		if !up.Load() {
			return syscall.ENETUNREACH
		}
		return nil
	}
	link := must(vxlan.NewLink(c, hubAt, vxlan.Options{}))
	host := must(stack.New(link, stack.Options{SkipDAD: true, MLD: quiet}))
	defer host.Close()
	check(t, must(host.ListenUDP(dataPort)).JoinGroup(stack.NIC, groupA))
	await(t, "a failed write", func() bool { return link.Counters().WriteErrors > 0 })
	if n := link.Counters(); n.Sent != 0 || !errors.Is(n.LastError, syscall.ENETUNREACH) || link.Err() != nil {
		t.Errorf("counters %+v and error %v", n, link.Err())
	}
	up.Store(true)
	await(t, "the join", func() bool { return h.wants("10.0.0.2", groupA) })

	check(t, c.Close())
	if <-link.Done(); !errors.Is(link.Err(), io.EOF) {
		t.Errorf("error %v", link.Err())
	}
}

func TestALinkCanBeAGatewaysUpstream(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(vxlan.HubOptions{})
	site := &vpn{t: t}
	branch := site.hub(vxlan.HubOptions{})
	must(branch.gateway.AddLink(must(vxlan.NewLink(v.listen("10.0.0.2"), hubAt, vxlan.Options{})),
		stack.LinkOptions{SkipDAD: true, Proxy: mldproto.ProxyLinkOptions{Upstream: true}}))
	p := site.peer("10.0.0.7").join(branch, groupA)
	await(t, "the join to reach the first hub", func() bool { return h.wants("10.0.0.2", groupA) })
	v.peer("10.0.0.3", source).send(groupA, "text")
	p.expect("text")
}

func TestBadLinkOptionsAreRefused(t *testing.T) {
	t.Parallel()
	for want, c := range map[string]struct {
		port    uint16
		hub     netip.AddrPort
		options vxlan.Options
	}{
		"must listen on a UDP port": {0, hubAt, vxlan.Options{}},
		"must use the same":         {4790, hubAt, vxlan.Options{}},
		"not invalid IP":            {4789, netip.AddrPort{}, vxlan.Options{}},
		"not ff02::1":               {4789, netip.MustParseAddrPort("[ff02::1]:4789"), vxlan.Options{}},
		"the MTU is 1279":           {4789, hubAt, vxlan.Options{MTU: 1279}},
		"the MTU is 65486":          {4789, hubAt, vxlan.Options{MTU: 65486}},
	} {
		_, err := vxlan.NewLink(&conn{at: netip.AddrPortFrom(ip("10.0.0.2"), c.port)}, c.hub, c.options)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q", err, want)
		}
	}
}
