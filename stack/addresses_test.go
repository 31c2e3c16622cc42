package stack_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/faketime"

	"github.com/tapmld/tapmld/stack"
)

// startGateway returns the addresses of a gateway with an upstream link and 20 others.
func startGateway(t *testing.T, secret string, shared bool) (linkLocal []netip.Addr, global netip.Addr) {
	clock := faketime.NewManualClock()
	g, err := stack.NewGatewayWithClock(stack.GatewayOptions{Secret: []byte(secret)}, clock)
	must(t, err)
	defer g.Close()
	for i := range 21 {
		link, options := newTestLink(), downstream
		if link.shared = shared; i == 0 {
			options = upstream
		}
		options.Name = fmt.Sprint("lan", i)
		l := addLink(t, g, link, options)
		link.deliver(icmpPacket("fe80::1", "ff02::1", advertisement(100, 0, prefixOption("2001:db8::", 0xc0, 100))))
		clock.Advance(time.Second)
		addresses := l.Addresses()
		if linkLocal = append(linkLocal, addresses[len(addresses)-1].Addr()); i == 0 {
			equal(t, "addresses upstream", len(addresses), 2)
			global = addresses[0].Addr()
		}
	}
	return linkLocal, global
}

func TestAGatewayKeepsItsAddressesAcrossRestarts(t *testing.T) {
	for _, c := range []struct {
		secret                    string
		shared, linkLocal, global bool
	}{{"a", true, true, true}, {"a", false, true, true}, {"", false, true, false}, {"", true, false, false}} {
		linkLocal, global := startGateway(t, c.secret, c.shared)
		linkLocalAgain, globalAgain := startGateway(t, c.secret, c.shared)
		equal(t, fmt.Sprintf("%+v: the same link-local addresses", c), slices.Equal(linkLocal, linkLocalAgain), c.linkLocal)
		equal(t, fmt.Sprintf("%+v: the same global address", c), global == globalAgain, c.global)
	}
}

func TestOneOfTwoGatewaysHasTheLowerAddressOnEveryLink(t *testing.T) {
	for _, secrets := range [][2]string{{"a", "b"}, {"", ""}} {
		first, _ := startGateway(t, secrets[0], true)
		second, _ := startGateway(t, secrets[1], true)
		slices.SortFunc(first, netip.Addr.Compare)
		slices.SortFunc(second, netip.Addr.Compare)
		equal(t, "one wins them all", first[20].Less(second[0]) || second[20].Less(first[0]), true)
		equal(t, "its links differ", first[0] != first[20], true)
	}
}
