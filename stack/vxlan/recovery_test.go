package vxlan_test

import (
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack/vxlan"
)

// The tests of this file have the default timers, and wait far less than a query interval.

func maxResponseDelay(query []byte) time.Duration {
	return header.MLD(query[atPayload+8+header.ICMPv6HeaderSize:]).MaximumResponseDelay()
}

// settled waits until a peer has answered its hub's start-up Queries, and has no more to say.
func (p peer) settled(h hub) peer {
	await(p.t, "the start-up Queries", func() bool { return h.link(p.address).Interface().Counters().QueriesSent == 2 })
	time.Sleep(2500 * time.Millisecond)
	return p
}

func TestAPeerShowsItselfToAHubThatHasRestarted(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(vxlan.HubOptions{})
	p := v.peer("10.0.0.2").join(h, groupA).settled(h)
	h.Close()

	c := v.listen("10.0.0.1")
	keepalive := c.next(func(b []byte) bool { return len(b) == atPayload })
	c.feed(p.address, keepalive)
	h = v.hubOn(c, vxlan.HubOptions{})
	await(t, "the join", func() bool { return h.wants(p.address, groupA) })
}

func TestAHubGreetsANodeThatIsNewOnAnOldLink(t *testing.T) {
	t.Parallel()
	v, options := &vpn{t: t}, vxlan.HubOptions{Allow: append([]netip.Prefix{prefix("10.0.0.2/32")}, allowed...)}
	options.Link.Proxy.Router.StartupQueryCount = 1
	c := v.listen("10.0.0.2")
	h := v.hub(options)
	keepalive := func(mac byte) []byte { return edit(packet(ip("::"), ip("ff02::2"), 59, nil), atSourceMAC+5, mac) }
	if delay := maxResponseDelay(c.next(isQuery)); delay != 2*time.Second {
		t.Errorf("the first Query allows %v", delay)
	}
	for _, mac := range []byte{1, 2} { // It is heard for the first time, and then it is another.
		c.tellHub(keepalive(mac))
		c.next(isQuery)
		c.tellHub(keepalive(mac))
	}
	time.Sleep(100 * time.Millisecond)
	if n := h.link("10.0.0.2").Interface().Counters().QueriesSent; n != 3 {
		t.Errorf("%d Queries were sent", n)
	}
}

func TestAHubSearchesForPeersThatDoNotSpeak(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	wait, open := gate()
	defer open()
	var blockedWrites atomic.Int32
	first, last, outside := v.listen("10.0.0.3"), v.listen("10.0.3.254"), v.listen("10.0.4.1")
	h, _ := v.hubBlockedTo("10.0.0.2", func() { blockedWrites.Add(1); wait() }, vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.0/22"), prefix("10.0.0.0/24")}})
	for _, c := range []*conn{first, last} {
		if delay := maxResponseDelay(c.next(isQuery)); delay != time.Second {
			t.Errorf("the Query allows %v", delay)
		}
	}
	heard := v.listen("10.0.0.4")
	heard.tellHub(join())

	moved := v.listen("10.0.0.77") // It is found in the next round.
	moved.next(isQuery)
	for len(heard.inbox) > 0 {
		if b := (<-heard.inbox).payload; isQuery(b) && maxResponseDelay(b) == time.Second {
			t.Error("a peer that has been heard was searched for")
		}
	}
	if n := h.Counters(); len(outside.inbox) != 0 || len(h.Peers()) != 1 || blockedWrites.Load() != 1 || n.Ignored != 0 {
		t.Errorf("%d datagrams outside, %d blocked writes, the peers %v and the counters %+v", len(outside.inbox), blockedWrites.Load(), h.Peers(), n)
	}
}

func TestAHubDoesNotSearchMoreThan1024Addresses(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	c := v.listen("10.0.0.2")
	v.hub(vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.0/22"), prefix("10.0.9.0/31")}})
	if time.Sleep(300 * time.Millisecond); len(c.inbox) != 0 {
		t.Error("the hub has searched")
	}
}

func TestAHubDoesNotSearchIfItIsToldNotTo(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	c := v.listen("10.0.0.2")
	v.hub(vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.0/24")}, NoSearch: true})
	if time.Sleep(300 * time.Millisecond); len(c.inbox) != 0 {
		t.Error("the hub has searched")
	}
}

func TestTwoHubsDoNotBecomeEachOthersPeers(t *testing.T) {
	t.Parallel()
	v, options := &vpn{t: t}, vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.0/29")}}
	second := v.listen("10.0.0.2")
	a, b := v.hub(options), v.hubOn(second, options)
	await(t, "a Query of the other's", func() bool { return a.Counters().Ignored+b.Counters().Ignored > 0 })

	// An older hub takes ours for a peer, and sends it a stream and its own messages.
	older := v.listen("10.0.0.3")
	older.tellHub(data(source))
	await(t, "the mistaken peer", func() bool { return a.link("10.0.0.3") != nil })
	older.tellHub(generalQuery("fe80::1", 125))
	await(t, "its end", func() bool { return a.link("10.0.0.3") == nil })
	if a.Handle(ip("10.0.0.3"), data(source)); len(a.Peers())+len(b.Peers()) != 0 {
		t.Errorf("the peers are %v and %v", a.Peers(), b.Peers())
	}
	a.Handle(ip("10.0.0.3"), packet(ip("::"), ip("ff02::2"), 59, nil))
	if a.link("10.0.0.3") == nil {
		t.Error("a peer cannot take the address of a hub")
	}
}

func TestOnlyAKeepaliveFromAnotherPortShowsANAT(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	c := v.listen(hubAt.Addr().String())
	h, keepalive := v.hubOn(c, vxlan.HubOptions{}), packet(ip("::"), ip("ff02::2"), 59, nil)
	c.inbox <- datagram{netip.MustParseAddrPort("10.0.0.3:1024"), keepalive}
	c.inbox <- datagram{netip.MustParseAddrPort("10.0.0.2:4789"), keepalive}
	c.inbox <- datagram{netip.MustParseAddrPort("10.0.0.4:50000"), join()}
	await(t, "the last datagram", func() bool { return h.wants("10.0.0.4", groupA) })
	if n := h.Counters(); n.Translated != 1 || n.LastTranslated != ip("10.0.0.3") {
		t.Errorf("the counters are %+v", n)
	}
}

func TestAJoinThatIsLostInAnOutageIsAskedForAfterIt(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	v.hub(vxlan.HubOptions{})
	c := v.listen("10.0.0.2")
	keepalive := packet(ip("::"), ip("ff02::2"), 59, nil)
	for range 2 { // These draw the two Queries of the start.
		c.tellHub(keepalive)
		c.next(isQuery)
	}
	c.tellHub(keepalive)
	time.Sleep(6500 * time.Millisecond)
	for len(c.inbox) > 0 {
		if isQuery((<-c.inbox).payload) {
			t.Error("a Query came with no need")
		}
	}
	c.tellHub(keepalive)
	c.next(isQuery)
}
