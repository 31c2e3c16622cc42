package vxlan_test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

func isQuery(b []byte) bool {
	return len(b) > atPayload+8 && b[atPayload+8] == byte(header.ICMPv6MulticastListenerQuery)
}

func TestEachPeerGetsItsOwnChannels(t *testing.T) {
	t.Parallel()
	for _, nonBlocking := range []bool{false, true} {
		v := &vpn{t: t}
		h := v.hub(vxlan.HubOptions{Link: stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{NonBlocking: nonBlocking}}})
		sender, a, b := v.peer("10.0.0.2", source), v.peer("10.0.0.3").join(h, groupA), v.peer("10.0.0.4").join(h, groupB)
		sender.send(groupA, "a")
		sender.send(groupB, "b")
		a.expect("a")
		b.expect("b")
		for _, p := range []peer{a, b} {
			await(t, "a count of one packet", func() bool { c := h.link(p.address).Counters(); return c.Queued == 0 && c.Forwarded == 1 })
		}
	}
}

func TestAPacketPastTheMTUIsNotSent(t *testing.T) {
	t.Parallel()
	for mtu, payload := range map[uint32]int{0: 1452, 1350: 1302} {
		v := &vpn{t: t}
		h := v.hub(vxlan.HubOptions{Options: vxlan.Options{MTU: mtu}})
		sender, a := v.peer("10.0.0.2", source), v.peer("10.0.0.3").join(h, groupA)
		sender.conn.tellHub(packet(source, groupA, 253, make([]byte, header.UDPMinimumSize+payload+1)))
		sender.send(groupA, strings.Repeat("x", payload))
		a.expect(strings.Repeat("x", payload))
		if dropped := h.link(a.address).Counters().Dropped; dropped["too_big"]+h.Counters().TooBig != 1 || (h.Counters().TooBig == 1) != (mtu == 0) {
			t.Errorf("with MTU %d, the drops are %v", mtu, dropped)
		}
	}
}

func TestAStrangerIsNeitherHeardNorAnswered(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(vxlan.HubOptions{Allow: []netip.Prefix{prefix("::ffff:10.0.0.0/120"), prefix("::/0")}})
	strangers := []string{"10.0.1.2", "ff0e::1", "::", "fe80::2%eth0"}
	for _, address := range strangers {
		v.listen(address).tellHub(join())
	}
	await(t, "the count", func() bool { return h.Counters() == vxlan.Counters{Stranger: 4, LastStranger: ip("fe80::2%eth0")} })
	if links := h.gateway.Links(); len(links) != 0 {
		t.Errorf("the gateway has %d links", len(links))
	}

	// A socket that serves both families gives IPv4 addresses in their mapped form.
	v.listen("::ffff:10.0.0.2").tellHub(join())
	v.listen("fd00::2").tellHub(join())
	await(t, "the allowed peers", func() bool { return h.wants("10.0.0.2", groupA) && h.wants("fd00::2", groupA) })
}

func TestPeersPastTheLimitWaitForAPlace(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(vxlan.HubOptions{MaxPeers: 2, Allow: append(slices.Clone(allowed), prefix("10.0.0.9/32"))})
	first, late := v.listen("10.0.0.2"), v.listen("10.0.0.3")
	first.tellHub(join())
	late.tellHub(join())
	first.tellHub(report(5, groupB))
	await(t, "the first peer's second join", func() bool { return h.wants("10.0.0.2", groupB) })
	if h.Counters().PeerLimit != 1 || len(h.gateway.Links()) != 2 || len(late.inbox) != 0 {
		t.Errorf("counters %+v and peers %v", h.Counters(), h.Peers())
	}
	h.link("10.0.0.2").Remove()
	late.tellHub(join())
	await(t, "the late peer", func() bool { return h.wants("10.0.0.3", groupA) })
}

func TestASilentPeerGoesAndAnIdleOneStays(t *testing.T) {
	t.Parallel()
	const interval, listening = 200 * time.Millisecond, 1450 * time.Millisecond
	options, gone := querying(interval, 7), make(chan vxlan.Peer, 8)
	options.Removed = func(p vxlan.Peer) { gone <- p }
	v := &vpn{t: t}
	h := v.hub(options)
	v.peer("10.0.0.2") // It joins nothing, and only answers Queries.
	await(t, "the idle peer", func() bool { return h.link("10.0.0.2") != nil })
	since := time.Now()

	silent := v.listen("10.0.0.3")
	for range 2 { // A peer that has gone can come again.
		silent.tellHub(join())
		await(t, "a peer to go", func() bool { return len(gone) > 0 })
		if p := <-gone; p.Addr != ip("10.0.0.3") || p.LastHeard.Before(since) || time.Since(p.LastHeard) < listening {
			t.Fatalf("%v went, and was last heard %v ago", p.Addr, time.Since(p.LastHeard))
		}
	}
	if h.link("10.0.0.2") == nil || len(h.gateway.Links()) != 1 {
		t.Errorf("the peers are %v", h.Peers())
	}
}

func TestASingleAddressIsQueriedFromTheStartAndForGood(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	c, options := v.listen("10.0.0.2"), querying(20*time.Millisecond, 2)
	options.Allow = []netip.Prefix{prefix("10.0.0.2/32"), prefix("10.0.0.2/32")}
	h := v.hub(options)
	for range 10 {
		c.next(isQuery)
	}
	if peers := h.Peers(); len(peers) != 1 || !peers[0].LastHeard.IsZero() {
		t.Errorf("the peers are %v", peers)
	}
}

func TestOnePeerCannotLeaveForAnother(t *testing.T) {
	t.Parallel()
	v, options := &vpn{t: t}, querying(time.Hour, 2)
	options.Link.Proxy.Router.ExplicitTracking = true
	h := v.hub(options)
	v.listen("10.0.0.2").tellHub(join())
	await(t, "the first join", func() bool { return h.wants("10.0.0.2", groupA) })
	other := v.listen("10.0.0.3") // It uses the same MAC and link-local address.
	other.tellHub(report(6, groupA))
	other.tellHub(report(5, groupB))
	await(t, "the other's join", func() bool { return h.wants("10.0.0.3", groupB) })
	if !h.wants("10.0.0.2", groupA) || h.wants("10.0.0.2", groupB) {
		t.Error("one peer's Reports changed what another gets")
	}
}

func TestAPeerCannotTakeTheHubsRole(t *testing.T) {
	t.Parallel()
	v, options := &vpn{t: t}, querying(200*time.Millisecond, 7)
	h := v.hub(options)
	sender, a := v.peer("10.0.0.2", source), v.peer("10.0.0.3").join(h, groupA)
	querier := func(address string) netip.Addr { return h.link(address).Router().Snapshot().Querier }

	// Only this address beats the hub's, and the Query names an interval of nine hours.
	rival := v.listen("10.0.0.4")
	rival.tellHub(generalQuery("fe80::", 0xff))
	rival.tellHub(join())
	await(t, "the rival's join", func() bool { return h.wants("10.0.0.4", groupA) })
	if querier("10.0.0.4") != ip("fe80::") || querier(a.address) != ip("fe80::1") {
		t.Errorf("the queriers are %v and %v", querier("10.0.0.4"), querier(a.address))
	}
	sender.send(groupA, "text")
	a.expect("text")
	rival.next(func(b []byte) bool { return strings.HasSuffix(string(b), "text") })
	await(t, "the silent rival to go", func() bool { return h.link("10.0.0.4") == nil })
}

func TestTheSourcesThatAPeerMayUse(t *testing.T) {
	t.Parallel()
	onlyTheStudio := func(peer, _ netip.Addr) bool { return peer == ip("fd00::2") }
	for _, c := range []struct {
		maySend      func(peer, source netip.Addr) bool
		peer, source string
		spoofed      uint64
	}{
		{nil, "fd00::2", "fd00::2", 0},
		{nil, "fd00::3", "2001:db8::a", 0},
		{nil, "fd00::3", "fd00::2", 1},
		{onlyTheStudio, "fd00::2", "2001:db8::a", 0},
		{onlyTheStudio, "fd00::3", "2001:db8::a", 1},
		{onlyTheStudio, "fd00::3", "::ffff:169.254.0.1", 1},
		{onlyTheStudio, "fd00::3", "fe80::7", 0},
		{onlyTheStudio, "fd00::3", "::", 0},
	} {
		h := (&vpn{t: t}).hub(vxlan.HubOptions{Allow: []netip.Prefix{prefix("fd00::/64"), prefix("fd00::2/128")}, MaySend: c.maySend})
		h.Handle(ip(c.peer), data(ip(c.source)))
		if n := h.Counters(); n.Spoofed != c.spoofed || n.Received != 1-c.spoofed || (h.link(c.peer) == nil) != (c.spoofed == 1) {
			t.Errorf("%s sent as %s: %+v", c.peer, c.source, n)
		}
	}
}

func TestABlockedPeerHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	v, release := &vpn{t: t}, make(chan struct{})
	defer close(release)
	c := v.listen("10.0.0.1")
	c.beforeWrite = func(to netip.Addr) error {
		if to == ip("10.0.0.9") {
			<-release
		}
		return nil
	}
	h := v.hubOn(c, querying(200*time.Millisecond, 7))
	v.listen("10.0.0.9").tellHub(join())
	sender, a := v.peer("10.0.0.2", source), v.peer("10.0.0.3").join(h, groupA)
	await(t, "the blocked peer to go while the stream flows", func() bool {
		sender.send(groupA, "text")
		a.expect("text")
		return h.link("10.0.0.9") == nil
	})
}

// countingLink counts the packets that are written to it.
type countingLink struct {
	netstack.LinkEndpoint
	written *atomic.Uint64
}

func (l countingLink) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	l.written.Add(uint64(pkts.Len()))
	return l.LinkEndpoint.WritePackets(pkts)
}

func TestTheHooksFollowEachPeer(t *testing.T) {
	t.Parallel()
	var (
		calls   []string
		written atomic.Uint64
		v       = &vpn{t: t}
	)
	h := v.hub(vxlan.HubOptions{
		Link: stack.LinkOptions{Name: "vpn:"},
		Wrap: func(_ netip.Addr, link netstack.LinkEndpoint) netstack.LinkEndpoint {
			return countingLink{link, &written}
		},
		Added: func(p vxlan.Peer) {
			calls = append(calls, fmt.Sprint("added ", p.Addr, " ", p.Link.Router().Wants(source, groupA)))
		},
		Removed: func(p vxlan.Peer) { calls = append(calls, fmt.Sprint("removed ", p.Addr)) },
	})
	c := v.listen("10.0.0.2")
	h.Handle(ip("10.0.0.2"), join())
	c.next(isQuery)
	if name := h.gateway.Stack().FindNICNameFromID(h.link("10.0.0.2").NIC()); name != "vpn:10.0.0.2" || written.Load() == 0 {
		t.Errorf("the link is named %q, and its wrapper saw %d packets", name, written.Load())
	}
	h.link("10.0.0.2").Remove()
	h.Handle(ip("10.0.0.2"), join())
	h.Close()
	if want := slices.Repeat([]string{"added 10.0.0.2 false", "removed 10.0.0.2"}, 2); !slices.Equal(calls, want) {
		t.Errorf("the calls were %q", calls)
	}
}

// failOnWarning is a log's writer.
type failOnWarning struct{ t *testing.T }

func (f failOnWarning) Write(line []byte) (int, error) {
	f.t.Errorf("logged %s", line)
	return len(line), nil
}

func TestClosingAHubRemovesItsPeersQuietly(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	gateway := must(stack.NewGateway(stack.GatewayOptions{MLD: mldproto.Options{Logger: slog.New(slog.NewTextHandler(failOnWarning{t}, nil))}}))
	defer gateway.Close()
	c := v.listen("10.0.0.1")
	h := hub{must(vxlan.NewHub(gateway, c, vxlan.HubOptions{Allow: allowed})), gateway}
	v.peer("10.0.0.2").join(h, groupA)
	if h.Err() != nil {
		t.Errorf("a running hub has the error %v", h.Err())
	}
	h.Close()
	if <-h.Done(); !errors.Is(h.Err(), net.ErrClosed) || c.closed.Err() == nil || len(h.Peers())+len(gateway.Links()) != 0 {
		t.Errorf("error %v and peers %v", h.Err(), h.Peers())
	}
}

func TestAHubAndItsGatewayCloseWhilePeersCome(t *testing.T) {
	t.Parallel()
	for round := range 20 {
		v := &vpn{t: t}
		h := v.hub(querying(4*time.Millisecond, 1))
		for i := range 50 {
			v.listen(fmt.Sprint("10.0.1.", i)).tellHub(join())
		}
		await(t, "a peer", func() bool { return h.Counters().Received > uint64(round) })
		var closing sync.WaitGroup
		for _, f := range []func(){h.gateway.Close, h.Close, h.Close} {
			closing.Add(1)
			go func() { defer closing.Done(); f() }()
		}
		if closing.Wait(); len(h.Peers()) != 0 {
			t.Fatalf("the peers are %v", h.Peers())
		}
	}
}

func TestAHubTellsOfItsGatewaysAndItsSocketsFailure(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	c := v.listen("10.0.0.1")
	h := v.hubOn(c, vxlan.HubOptions{})
	h.gateway.Close()
	h.Handle(ip("10.0.0.2"), join())
	if n := h.Counters(); n.NoLink != 1 || n.LastError == nil || len(h.Peers()) != 0 {
		t.Errorf("counters %+v and peers %v", n, h.Peers())
	}
	check(t, c.Close())
	if <-h.Done(); !errors.Is(h.Err(), io.EOF) {
		t.Errorf("error %v", h.Err())
	}
}

func TestBadHubOptionsAreRefused(t *testing.T) {
	t.Parallel()
	only := func(prefixes ...netip.Prefix) []netip.Prefix { return prefixes }
	for want, options := range map[string]vxlan.HubOptions{
		"would hear nobody":      {},
		"cannot allow invalid":   {Allow: only(netip.Prefix{})},
		"cannot allow ff00::/8":  {Allow: only(prefix("ff00::/8"))},
		"cannot allow 0.0.0.0":   {Allow: only(prefix("0.0.0.0/32"))},
		"which interface":        {Allow: only(prefix("fe80::/64"))},
		"must not be negative":   {Allow: allowed, MaxPeers: -1},
		"as its limit allows":    {Allow: only(prefix("10.0.0.2/32"), prefix("10.0.0.3/32")), MaxPeers: 1},
		"the VNI is 16777216":    {Allow: allowed, Options: vxlan.Options{VNI: 1 << 24}},
		"cannot be the upstream": {Allow: allowed, Link: stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{Upstream: true}}},
		"the link's groups":      {Allow: allowed, Link: stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{MaxGroups: -1}}},
		"not an IPv6 unicast":    {Allow: allowed, Link: stack.LinkOptions{Addresses: allowed}},
	} {
		gateway, c := must(stack.NewGateway(stack.GatewayOptions{})), (&vpn{}).listen("10.0.0.1")
		_, err := vxlan.NewHub(gateway, c, options)
		if err == nil || !strings.Contains(err.Error(), want) || len(gateway.Links()) != 0 || c.closed.Err() != nil {
			t.Errorf("error %v, want %q with nothing changed", err, want)
		}
		gateway.Close()
	}
}
