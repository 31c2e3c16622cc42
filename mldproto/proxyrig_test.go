package mldproto_test

import (
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

type linkOptions = mldproto.ProxyLinkOptions

// gateway is a host with a proxy. Its links have names, and the address fe80::5.
type gateway struct {
	*host
	proxy *mldproto.Proxy
	sides []*side
}

// side is one link of a gateway.
type side struct {
	*link
	mldproto.ProxyLink
	g    *gateway
	name string
}

func newGateway(t testing.TB, s setup, options mldproto.ProxyOptions) *gateway {
	t.Helper()
	s.bare = true
	g := &gateway{host: newHost(t, s)}
	var err error
	g.proxy, err = mldproto.StartProxy(g.stack, options)
	mldtest.Must(t, err)
	return g
}

// newTrio returns a gateway with the links up, x and y. Options is for x.
func newTrio(t testing.TB, shared mldproto.ProxyOptions, options linkOptions) (g *gateway, up, x, y *side) {
	t.Helper()
	g = newGateway(t, setup{}, shared)
	return g, g.add("up", linkOptions{Upstream: true}), g.add("x", options), g.add("y", linkOptions{})
}

// add lets the new link's first messages pass.
func (g *gateway) add(name string, options linkOptions) *side {
	g.Helper()
	id := nic + 1 + tcpip.NICID(len(g.sides))
	s := &side{link: g.addNIC(id, ourMAC), g: g, name: name}
	g.addAddress(id, ourLinkLocal)
	s.rejoin(id, options)
	g.sides = append(g.sides, s)
	g.pass(2 * time.Second)
	s.take()
	return s
}

func (s *side) rejoin(id tcpip.NICID, options linkOptions) {
	s.g.Helper()
	var err error
	s.ProxyLink, err = s.g.proxy.AddLink(id, options)
	mldtest.Must(s.g, err)
}

func (g *gateway) pass(d time.Duration) { g.clock.Advance(d) }

func (s *side) hears(texts ...string) {
	for _, text := range texts {
		s.inject(mldtest.Message(text).Append(nil))
	}
}

// reports lets time pass, and checks the changes that were reported on the link
// since the last call, once each.
func (s *side) reports(within time.Duration, want ...string) {
	s.g.Helper()
	s.g.pass(within)
	got := slices.DeleteFunc(recordsIn(s.g.decode(tcpip.MonotonicTime{}, s.take())), func(r string) bool { return strings.HasPrefix(r, "IS_") })
	mldtest.Equal(s.g, "changes on "+s.name, slices.Compact(got), slices.Sorted(slices.Values(want)))
}

// drained waits for the links' queues to be written, which takes no time on the clock.
func drained(links ...mldproto.ProxyLink) {
	for range 2 { // One link's packet may draw an error on another.
		for _, l := range links {
			for l.Counters().Queued > 0 {
				runtime.Gosched()
			}
		}
	}
}

// takeData returns the packets on the link but for MLD's, which it leaves there.
func (l *link) takeData() (data []written) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.packets = slices.DeleteFunc(l.packets, func(w written) bool {
		isData := new(wire.Message).Parse(w.packet) == wire.NotMLD
		if isData {
			data = append(data, w)
		}
		return isData
	})
	return data
}

// reached names a link for each packet but MLD's that it has had since the last call.
func (g *gateway) reached() string {
	drained(g.proxy.Links()...)
	var names []string
	for _, s := range g.sides {
		for range s.takeData() {
			names = append(names, s.name)
		}
	}
	return strings.Join(names, " ")
}

// carries checks which links get a packet that comes from s.
func (s *side) carries(packet []byte, want string) {
	s.g.Helper()
	s.inject(packet)
	mldtest.Equal(s.g, "links that got a packet from "+s.name, s.g.reached(), want)
}

// drops checks the link's counts of dropped packets, but for those that are zero.
func (s *side) drops(want counts) {
	s.g.Helper()
	mldtest.Equal(s.g, "drops on "+s.name, nonZero(s.Counters().Dropped), want)
}

type counts = map[mldproto.ProxyReason]uint64

func nonZero(all counts) counts {
	some := counts{}
	for reason, n := range all {
		if n > 0 {
			some[reason] = n
		}
	}
	return some
}

func withHopLimit(hops uint8, packet []byte) []byte {
	packet = slices.Clone(packet)
	header.IPv6(packet).SetHopLimit(hops)
	return packet
}

// stream returns a datagram that may be routed.
func stream(source, group string) []byte { return sized(source, group, 100) }

func sized(source, group string, size int) []byte {
	return withHopLimit(8, datagram(source, group, make([]byte, size-header.IPv6MinimumSize-header.UDPMinimumSize)))
}

// channels reads a list such as "a@G ff3e::/96".
func channels(text string) (list []mldproto.Channels) {
	for _, item := range strings.Fields(text) {
		var c mldproto.Channels
		if source, groups, ok := strings.Cut(item, "@"); ok {
			c.Source, item = ip(source), groups
		}
		var err error
		if c.Groups, err = netip.ParsePrefix(item); err != nil {
			c.Groups = netip.PrefixFrom(ip(item), 128)
		}
		list = append(list, c)
	}
	return list
}

func membership(group, f string) mldproto.Membership {
	return mldproto.Membership{Group: ip(group), Filter: filterOf(f)}
}
