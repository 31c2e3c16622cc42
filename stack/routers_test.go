package stack_test

import (
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack"
)

func newRoutedRig(t *testing.T) *rig {
	return newRig(t, stack.Options{Addresses: prefixes(global + "/64"), SkipDAD: true})
}

func (r *rig) addDefaultRoute(via string) {
	r.Stack().AddRoute(tcpip.Route{Destination: header.IPv6EmptySubnet, Gateway: address(via), NIC: stack.NIC})
}

func TestOnlyTheWithdrawnRoutersRouteGoes(t *testing.T) {
	for _, users := range []string{routerC, routerB} {
		r := newRoutedRig(t)
		r.addDefaultRoute(users)
		static := r.routes()
		r.advertise(routerA, 100, medium)
		withA := r.routes()
		r.advertise(routerB, 100, medium)
		r.advertise(routerB, 0, medium)
		equal(t, "routes after B withdrew", r.routes(), withA)
		r.wait(100 * time.Second)
		equal(t, "routes after A timed out", r.routes(), static)
	}
}

func TestAUsersRouteOutlivesTheAdvertisedOneThatItReplaced(t *testing.T) {
	r := newRoutedRig(t)
	r.advertise(routerA, 100, medium)
	r.Stack().SetRouteTable(nil)
	r.addDefaultRoute(routerA)
	r.advertise(routerA, 0, medium)
	equal(t, "next hop", r.nextHop(far), routerA)
}

func TestThePreferredRouterIsTheNextHop(t *testing.T) {
	r := newRoutedRig(t)
	for _, step := range []struct {
		router     string
		seconds    uint16
		preference byte
		want       string
	}{
		{routerA, 100, low, routerA},
		{routerB, 100, medium, routerB},
		{routerC, 100, high, routerC},
		{routerC, 100, medium, routerB}, // Among equals, the one that was there first.
		{routerA, 100, high, routerA},
		{routerA, 0, high, routerB},
		{routerB, 0, medium, routerC},
		{routerC, 0, medium, "none"},
	} {
		r.advertise(step.router, step.seconds, step.preference)
		equal(t, "next hop", r.nextHop(far), step.want)
	}
}

func TestALongerPrefixComesBeforePreference(t *testing.T) {
	r := newRoutedRig(t)
	r.advertise(routerA, 1000, high, routeOption("2001:db8:e::/64", high))
	r.advertise(routerB, 0, medium, routeOption("2001:db8:f::/48", low), prefixOption("2001:db8:e::", onLink, 200))
	equal(t, "next hop", r.nextHop(far), routerB)
	equal(t, "next hop on the link", r.nextHop("2001:db8:e::1"), "")

	r.answering(routerA, true)
	r.send(far, 1)
	equal(t, "next hop once B is unreachable", r.nextHop(far), routerA)
}

func TestAnUnreachableRouterGivesWayUntilItIsHeard(t *testing.T) {
	r := newRoutedRig(t)
	r.advertise(routerA, 9000, high)
	r.advertise(routerB, 9000, low)
	r.answering(routerB, true)
	for what, bringBack := range map[string]func(){
		"an advertisement": func() { r.advertise(routerA, 9000, high) },
		"the link's return": func() {
			r.onLinkUp()
			r.wait(0)
		},
	} {
		r.send(far, 1)
		equal(t, "next hop", r.nextHop(far), routerB)
		bringBack()
		equal(t, "next hop after "+what, r.nextHop(far), routerA)
	}

	r.addDefaultRoute(routerC)
	r.advertise(routerB, 0, low)
	r.send(far, 1)
	equal(t, "next hop beside a static route", r.nextHop(far), routerC)
}

func TestARouterThatFallsSilentIsReplaced(t *testing.T) {
	r := newRoutedRig(t)
	r.advertise(routerA, 9000, medium)
	r.advertise(routerB, 9000, medium)
	r.answering(routerA, true)
	r.answering(routerB, true)
	for _, want := range []string{routerA, routerB} {
		for range 15 { // A minute of traffic.
			r.send(far, 1)
		}
		equal(t, "next hop", r.nextHop(far), want)
		r.answering(routerA, false)
	}
}

func TestUnreachableRoutersAreTriedInTurn(t *testing.T) {
	r := newRoutedRig(t)
	r.advertise(routerA, 9000, high)
	r.advertise(routerB, 9000, medium)
	r.advertise(routerC, 9000, low)
	for _, want := range []string{routerA, routerB, routerC, routerA, routerB} {
		equal(t, "next hop", r.nextHop(far), want)
		r.send(far, 1)
	}
}

func TestAnAvoidedRouterIsProbedOnlyForTrafficAndOnceAMinute(t *testing.T) {
	r := newRoutedRig(t)
	r.advertise(routerA, 0, medium, routeOption("2001:db8:f::/48", medium))
	r.advertise(routerB, 9000, medium)
	must(t, r.Stack().AddStaticNeighbor(stack.NIC, header.IPv6ProtocolNumber, address(routerB), "\x02\x00\x00\x00\x00\x0b"))
	r.send(far, 1)
	r.take()

	r.wait(10 * time.Minute)
	r.send("2001:db8:e::1", 1)
	equal(t, "probes with no traffic for A", r.takeTargets(), "")
	for range 15 {
		r.send(far, 1)
	}
	equal(t, "probes in a minute", r.takeTargets(), routerA)
	equal(t, "next hop", r.nextHop(far), routerB)

	r.answering(routerA, true)
	r.send(far, 1)
	equal(t, "next hop once A has answered", r.nextHop(far), routerA)
}
