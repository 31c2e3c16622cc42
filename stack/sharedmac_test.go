package stack_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

func newSharedLink() *testLink {
	link := newTestLink()
	link.shared = true
	return link
}

func TestNoAddressComesFromASharedMAC(t *testing.T) {
	seen := map[string]bool{}
	for range 2 {
		r := newRigOn(t, newSharedLink(), stack.Options{SkipDAD: true})
		r.advertise(routerA, 200, medium, prefixOption("2001:db8:1::", autonomous, 200))
		for _, a := range r.Addresses() {
			seen[a.String()] = true
		}
	}
	if len(seen) != 4 || strings.Contains(fmt.Sprint(seen), "::ff:fe00:5") {
		t.Errorf("two hosts have the addresses %v", seen)
	}
}

func TestTheKernelsPacketsDrawNothing(t *testing.T) {
	const kernel = "fe80::ff:fe00:5"
	for _, link := range []*testLink{newTestLink(), newSharedLink()} {
		r := newRigOn(t, link, stack.Options{Addresses: prefixes("fe80::9/64"), SkipDAD: true})
		r.answering(routerA, true)
		r.take()
		knock := func(to string) {
			r.inject(packet(routerA, to, header.UDPProtocolNumber, []byte{0, 7, 0, 9, 0, 8, 0, 0}))
			r.inject(packet(routerA, to, header.TCPProtocolNumber, []byte{0, 7, 0, 9, 12: 0x50, 0x02, 19: 0}))
		}
		knock(kernel)
		r.inject(icmpPacket(routerA, kernel, []byte{128, 7: 0}))
		r.inject(icmpPacket(routerA, kernel, append([]byte{135, 7: 0}, octets(kernel)...)))
		r.inject(icmpPacket(routerA, kernel, advertisement(200, medium, mtuOption(1280))))
		equal(t, "packets sent", len(r.take()), 0)
		equal(t, "MTU", r.mtu(), 1500)

		knock("fe80::9")
		equal(t, "closed ports are silent", len(r.take()) == 0, link.shared)
	}
}

func TestAStaticAddressFromASharedMACIsRefused(t *testing.T) {
	for _, static := range []string{"fe80::ff:fe00:5/64", "2001:db8::ff:fe00:5/64"} {
		_, err := stack.New(newSharedLink(), stack.Options{Addresses: prefixes(static)})
		if !errors.Is(err, mldproto.ErrBadAddress) {
			t.Errorf("%s: error %v", static, err)
		}
	}
}
