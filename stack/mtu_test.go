package stack_test

import (
	"net/netip"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack"
)

func TestNothingSentPassesTheAdvertisedMTU(t *testing.T) {
	r := newRoutedRig(t)
	r.answering(routerA, true)
	r.advertise(routerA, 9000, medium, mtuOption(1280))
	conn, err := r.ListenUDP(0)
	must(t, err)
	for i := range 200 {
		must(t, conn.JoinGroup(stack.NIC, netip.AddrFrom16([16]byte{0xff, 5, 15: byte(i)})))
	}
	for what, act := range map[string]func(){
		"Reports":   r.onLinkUp,
		"multicast": func() { r.send("ff05::1:1", 1400) },
		"unicast":   func() { r.send(far, 1400) },
	} {
		r.wait(5 * time.Second)
		r.take()
		act()
		r.wait(5 * time.Second)
		largest := 0
		for _, ip := range r.take() {
			largest = max(largest, len(ip))
		}
		if largest <= 1250 || largest > 1280 {
			t.Errorf("%s: the largest packet has %d bytes", what, largest)
		}
	}
}

func TestTheMTUIsTheLowerOfTheLinksAndTheLatestAdvertised(t *testing.T) {
	r := newRoutedRig(t)
	for _, step := range []struct{ link, advertised, want uint32 }{
		{1500, 1279, 1500},
		{1500, 1501, 1500},
		{1500, 1300, 1300},
		{1500, 1400, 1400},
		{1500, 0, 1400},
		{1350, 0, 1350},
		{9000, 0, 1400},
		{9000, 9000, 9000},
	} {
		r.SetMTU(step.link)
		r.advertise(routerA, 0, medium, mtuOption(step.advertised))
		equal(t, "MTU", r.mtu(), step.want)
	}
}

func TestAnInvalidAdvertisementChangesNothing(t *testing.T) {
	r := newRoutedRig(t)
	message := advertisement(100, medium, mtuOption(1280))
	valid := icmpPacket(routerA, allNodes, message)
	changed := func(at int) []byte {
		ip := icmpPacket(routerA, allNodes, message)
		ip[at]--
		return ip
	}
	invalid := map[string][]byte{
		"hop limit":          changed(7),
		"checksum":           changed(42),
		"global source":      icmpPacket(far, allNodes, message),
		"another's address":  icmpPacket(routerA, far, message),
		"code":               icmpPacket(routerA, allNodes, append([]byte{134, 1}, message[2:]...)),
		"option of length 0": icmpPacket(routerA, allNodes, advertisement(100, medium, mtuOption(1280), make([]byte, 8))),
	}
	for what, ip := range invalid {
		r.inject(ip)
		equal(t, "MTU after a bad "+what, r.mtu(), 1500)
	}
	for size := range valid {
		r.inject(valid[:size])
		if size >= 4 && size < len(message) {
			r.inject(icmpPacket(routerA, allNodes, message[:size]))
		}
	}
	equal(t, "MTU after short ones", r.mtu(), 1500)

	for _, forwarding := range []bool{true, false} {
		_, err := r.Stack().SetNICForwarding(stack.NIC, header.IPv6ProtocolNumber, forwarding)
		must(t, err)
		r.inject(valid)
		equal(t, "a valid one is ignored", r.mtu() == 1500, forwarding)
	}
}
