package mldproto_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/pipe"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

const upstream, downstream tcpip.NICID = 1, 2

// proxy forwards from upstream what the guests downstream want, and asks
// upstream for it on their behalf.
type proxy struct {
	stack  *stack.Stack
	handle *mldproto.Handle
	news   chan stack.UnicastSourceAndMulticastDestination // flows that have no route

	wanted map[netip.Addr]mldproto.Filter
	routed map[netip.Addr][]netip.Addr // the sources with a route, by group
}

// Netstack routes by source and group. For a group in EXCLUDE mode the sources
// are not known until they send, so routes are made when netstack misses one.
func (p *proxy) OnMissingRoute(c stack.MulticastPacketContext) {
	select {
	case p.news <- c.SourceAndDestination:
	default: // Netstack asks again once the packets that it holds have expired.
	}
}

func (p *proxy) OnUnexpectedInputInterface(stack.MulticastPacketContext, tcpip.NICID) {}

func (p *proxy) run(changes <-chan mldproto.Membership, applied chan<- mldproto.Membership) {
	for {
		select {
		case flow := <-p.news:
			p.route(netip.AddrFrom16(flow.Source.As16()), netip.AddrFrom16(flow.Destination.As16()))
		case m, ok := <-changes:
			if !ok {
				return
			}
			p.apply(m)
			applied <- m
		}
	}
}

func (p *proxy) apply(m mldproto.Membership) {
	for _, source := range p.routed[m.Group] {
		if err := p.stack.RemoveMulticastRoute(ipv6.ProtocolNumber, flowOf(source, m.Group)); err != nil {
			log.Fatal(err)
		}
	}
	delete(p.routed, m.Group)
	if p.wanted[m.Group] = m.Filter; m.Filter.Mode == mldproto.ModeInclude && len(m.Filter.Sources) == 0 {
		delete(p.wanted, m.Group)
	}
	for _, source := range m.Filter.Sources {
		p.route(source, m.Group)
	}
	check(p.handle.SetFilter(upstream, m.Group, m.Filter))
}

func (p *proxy) route(source, group netip.Addr) {
	route := stack.MulticastRoute{ExpectedInputInterface: upstream, OutgoingInterfaces: []stack.MulticastRouteOutgoingInterface{{ID: downstream, MinTTL: 2}}}
	// Netstack refuses a source that cannot be routed, such as a link-local one.
	if p.wanted[group].Admits(source) && !slices.Contains(p.routed[group], source) &&
		p.stack.AddMulticastRoute(ipv6.ProtocolNumber, flowOf(source, group), route) == nil {
		p.routed[group] = append(p.routed[group], source)
	}
}

func flowOf(source, group netip.Addr) stack.UnicastSourceAndMulticastDestination {
	return stack.UnicastSourceAndMulticastDestination{Source: tcpip.AddrFrom16(source.As16()), Destination: tcpip.AddrFrom16(group.As16())}
}

// startProxy makes the gateway a querier downstream, and returns each change of
// its table once the routes follow it.
func startProxy(ctx context.Context, gateway *stack.Stack) <-chan mldproto.Membership {
	p := &proxy{stack: gateway, news: make(chan stack.UnicastSourceAndMulticastDestination, 64)}
	p.wanted, p.routed = map[netip.Addr]mldproto.Filter{}, map[netip.Addr][]netip.Addr{}
	if _, err := gateway.EnableMulticastForwardingForProtocol(ipv6.ProtocolNumber, p); err != nil {
		log.Fatal(err)
	}
	if _, err := gateway.SetNICMulticastForwarding(upstream, ipv6.ProtocolNumber, true); err != nil {
		log.Fatal(err)
	}
	guests, err := mldproto.InterfaceOf(gateway, downstream)
	check(err)
	router, err := guests.StartRouter(mldproto.RouterOptions{LastListenerQueryInterval: 50 * time.Millisecond})
	check(err)
	p.handle, err = mldproto.NewHandle(gateway)
	check(err)

	changes, applied := make(chan mldproto.Membership), make(chan mldproto.Membership)
	go p.run(changes, applied)
	go func() {
		defer close(changes)
		for m := range router.Changes(ctx) {
			if !m.Group.IsLinkLocalMulticast() {
				changes <- m
			}
		}
	}()
	return applied
}

// A gateway drives netstack's multicast forwarding between two NICs from the
// router's table: sender - gateway - guest.
func ExampleRouter_Changes() {
	sender, gateway, guest := newStack(), newStack(), newStack()
	defer sender.Close()
	defer gateway.Close()
	defer guest.Close()
	senderEnd, upstreamEnd := pipe.New("", "", 1500)
	guestEnd, downstreamEnd := pipe.New("", "", 1500)
	plug(sender, 1, senderEnd, "fe80::a", "2001:db8::a")
	plug(gateway, upstream, upstreamEnd, "fe80::1")
	plug(gateway, downstream, downstreamEnd, "fe80::1")
	plug(guest, 1, guestEnd, "fe80::2")

	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	applied := startProxy(ctx, gateway)

	group, source := netip.MustParseAddr("ff3e::1234"), netip.MustParseAddr("2001:db8::a")
	out, err := mldproto.ListenUDP(sender, 0)
	check(err)
	check(out.SetMulticastInterface(1))
	check(out.SetMulticastHopLimit(8))
	conn, err := mldproto.ListenUDP(guest, 5001)
	check(err)

	for _, f := range []mldproto.Filter{mldproto.Include(source), mldproto.Exclude(), mldproto.Include()} {
		check(conn.SetFilter(1, group, f))
		fmt.Println("the guests want", (<-applied).Filter)
		_, err = out.WriteTo([]byte("hello"), &net.UDPAddr{IP: group.AsSlice(), Port: 5001})
		check(err)
		if f.Admits(source) {
			_, _, err = conn.ReadFrom(nil)
			check(err)
		}
		_, missing := gateway.MulticastRouteLastUsedTime(ipv6.ProtocolNumber, flowOf(source, group))
		fmt.Println("  routed:", missing == nil, "- received so far:", guest.Stats().UDP.PacketsReceived)
	}
	// Output:
	// the guests want INCLUDE{2001:db8::a}
	//   routed: true - received so far: 1
	// the guests want EXCLUDE{}
	//   routed: true - received so far: 2
	// the guests want INCLUDE{}
	//   routed: false - received so far: 2
}
