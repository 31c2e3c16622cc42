package stack_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack"
)

func addAddress(t *testing.T, h *stack.Host, a string, properties netstack.AddressProperties) {
	t.Helper()
	with := tcpip.AddressWithPrefix{Address: address(a), PrefixLen: 64}
	must(t, h.Stack().AddProtocolAddress(stack.NIC, tcpip.ProtocolAddress{Protocol: header.IPv6ProtocolNumber, AddressWithPrefix: with}, properties))
}

func TestAddressesAreProbedAgainAndKeptWhenTheLinkComesBack(t *testing.T) {
	const slaac = "2001:db8:1::ff:fe00:5"
	r := newRig(t, stack.Options{Addresses: prefixes(global + "/64")})
	r.advertise(routerA, 200, medium, prefixOption("2001:db8:1::", autonomous, 200))
	r.wait(5 * time.Second)
	r.take()
	before := fmt.Sprint(r.Addresses())

	r.answering(global, true)
	r.hairpin.Store(true) // Our own probes must not count.
	r.onLinkUp()
	for range 30 {
		r.wait(100 * time.Millisecond)
		equal(t, "addresses", fmt.Sprint(r.Addresses()), before)
	}
	equal(t, "probes", r.takeTargets(), slaac+" "+global+" "+local)
	equal(t, "warnings", [3]int{r.warnings(global), r.warnings(slaac), r.warnings(local)}, [3]int{1, 0, 0})
}

func TestAProbeThatTheLinkRefusesIsSentLater(t *testing.T) {
	r := newRig(t, stack.Options{})
	r.wait(5 * time.Second)
	r.take()
	r.down.Store(true)
	r.onLinkUp()
	r.wait(time.Minute)
	r.down.Store(false)
	r.wait(time.Minute)
	equal(t, "probes", r.takeTargets(), local)
}

func TestSkipDADSendsNoProbe(t *testing.T) {
	r := newRig(t, stack.Options{SkipDAD: true})
	r.onLinkUp()
	r.wait(time.Minute)
	equal(t, "probes", r.takeTargets(), "")
}

func TestAnAddressAddedOnALinkThatIsDownIsKept(t *testing.T) {
	t.Parallel()
	const taken, removed = "2001:db8::2", "2001:db8::3"
	link := newTestLink()
	link.down.Store(true)
	h := newHost(t, link, stack.Options{})
	addAddress(t, h, global, netstack.AddressProperties{PEB: netstack.NeverPrimaryEndpoint})
	addAddress(t, h, taken, netstack.AddressProperties{})
	addAddress(t, h, removed, netstack.AddressProperties{})
	link.deliver(icmpPacket(routerA, allNodes, advertisement(200, medium, prefixOption("2001:db8:1::", autonomous, 200))))
	await(t, "true", func() string { return fmt.Sprint(h.MLD().Counters().WriteErrors > 12) })
	must(t, h.Stack().RemoveAddress(stack.NIC, address(removed)))
	// A link that refuses writes may still deliver a rival's probe.
	link.deliver(icmpPacket("::", "ff02::1:ff00:2", append([]byte{135, 7: 0}, octets(taken)...)))

	link.down.Store(false)
	await(t, "[2001:db8::1/64 2001:db8:1::ff:fe00:5/64 fe80::ff:fe00:5/64]", func() string { return fmt.Sprint(h.Addresses()) })
	equal(t, "it was probed", strings.Contains(link.takeTargets(), global+" "), true)
	route, err := h.Stack().FindRoute(0, tcpip.Address{}, address("2001:db8::9"), header.IPv6ProtocolNumber, false)
	must(t, err)
	defer route.Release()
	equal(t, "the source, as the added address is never primary", route.LocalAddress().String(), "2001:db8:1::ff:fe00:5")
}

func TestADuplicateSLAACAddressDrawsAWarning(t *testing.T) {
	const slaac = "2001:db8:1::ff:fe00:5"
	r := newRig(t, stack.Options{})
	r.answering(slaac, true)
	for range 5 {
		r.advertise(routerA, 200, medium, prefixOption("2001:db8:1::", autonomous, 200))
		r.wait(2 * time.Second)
	}
	equal(t, "warnings", r.warnings(slaac), 1)
	equal(t, "addresses", fmt.Sprint(r.Addresses()), "["+local+"/64]")
	must(t, waitReady(r.Host))
}

func TestARandomSLAACAddressThatIsADuplicateIsReplaced(t *testing.T) {
	r := newRigOn(t, newSharedLink(), stack.Options{})
	r.wait(2 * time.Second)
	r.take()
	r.advertise(routerA, 200, medium, prefixOption("2001:db8:1::", autonomous, 200))
	first := r.takeTargets()
	r.inject(icmpPacket(first, allNodes, append([]byte{136, 7: 0}, octets(first)...)))
	r.wait(2 * time.Second)
	if list := r.Addresses(); len(list) != 2 || list[0].Addr().String() == first || r.warnings(first) != 1 {
		t.Errorf("after %s, the addresses are %v, and the log:\n%s", first, list, &r.log)
	}
}

func TestWarningsOfDuplicatesAreLimited(t *testing.T) {
	r := newRig(t, stack.Options{})
	for _, want := range []int{16, 32} {
		for i := range 100 {
			prefix := fmt.Sprintf("2001:db8:%x::", i+1)
			r.answering(prefix+"ff:fe00:5", true)
			r.advertise(routerA, 200, medium, prefixOption(prefix, autonomous, 200))
		}
		equal(t, "warnings", r.warnings("2001:"), want)
		r.wait(time.Minute)
	}
}
