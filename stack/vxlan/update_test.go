package vxlan_test

import (
	"net/netip"
	"runtime"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

func TestAnUpdateChangesTheAllowedPeersAndTheirPolicy(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.0/29")}})
	sender, stays := v.peer("10.0.0.2", source), v.peer("10.0.0.3").join(h, groupA).join(h, groupB)
	v.peer("10.0.0.4").join(h, groupA)
	link := h.link(stays.address)

	next := vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.2/31"), prefix("10.0.1.1/32"), prefix("10.0.2.0/24")}}
	next.Link.Proxy.Deny = []mldproto.Channels{{Groups: netip.PrefixFrom(groupB, 128)}}
	for _, spoil := range []func(*vxlan.HubOptions){
		func(o *vxlan.HubOptions) { o.Allow = nil },
		func(o *vxlan.HubOptions) { o.Link.Proxy.NonBlocking = true },
		func(o *vxlan.HubOptions) { o.Link.Proxy.MaxGroups = -1 },
	} {
		bad := next
		if spoil(&bad); h.Update(bad) == nil || h.link("10.0.0.4") == nil {
			t.Fatalf("%+v was taken", bad)
		}
	}
	check(t, h.Update(next))
	if h.link(stays.address) != link || h.link("10.0.0.4") != nil || h.link("10.0.1.1") == nil {
		t.Fatalf("the peers are %v", h.Peers())
	}
	comes := v.peer("10.0.2.9").join(h, groupA).join(h, groupB)
	sender.send(groupB, "denied")
	sender.send(groupA, "a")
	stays.expect("a")
	comes.expect("a")

	h.Close()
	if h.Update(next) == nil {
		t.Error("a closed hub was updated")
	}
}

func TestAnUpdateThatCannotAddAPeerChangesNothing(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.0/29")}})
	must(h.gateway.AddLink(channel.New(0, 1500, ""), stack.LinkOptions{Name: "10.0.1.2"})) // The peer's name is taken.
	sender, receiver := v.peer("10.0.0.2", source), v.peer("10.0.0.4").join(h, groupA)
	next := vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.2/31"), prefix("10.0.1.1/32"), prefix("10.0.1.2/32")}}
	next.Link.Proxy.Deny = []mldproto.Channels{{Groups: netip.PrefixFrom(groupA, 128)}}
	if err := h.Update(next); err == nil || h.link("10.0.1.1") != nil {
		t.Fatalf("the peers are %v, error %v", h.Peers(), err)
	}
	comes := v.peer("10.0.0.5").join(h, groupA)
	sender.send(groupA, "a")
	receiver.expect("a")
	comes.expect("a")
}

func TestUpdatesLeaveOneSearchRunning(t *testing.T) {
	v, options := &vpn{t: t}, vxlan.HubOptions{Allow: []netip.Prefix{prefix("10.0.0.0/24")}}
	h, before := v.hub(options), runtime.NumGoroutine()
	for range 100 {
		check(t, h.Update(options))
	}
	await(t, "the end of the old searches", func() bool { return runtime.NumGoroutine() < before+50 })
}
