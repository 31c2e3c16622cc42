package stack_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

type sharedLink struct{ *channel.Endpoint }

func (sharedLink) SharesMAC() bool { return true }

func TestNoAddressComesFromASharedMAC(t *testing.T) {
	seen := map[string]bool{}
	for range 2 {
		link := sharedLink{channel.New(0, 1500, mac)}
		h := newHost(t, link, stack.Options{SkipDAD: true})
		advertise(link.Endpoint, 200)
		for _, a := range h.Addresses() {
			seen[a.String()] = true
		}
	}
	if len(seen) != 4 || strings.Contains(fmt.Sprint(seen), "::ff:fe00:5") {
		t.Errorf("two hosts have the addresses %v", seen)
	}
}

func TestAStaticAddressFromASharedMACIsRefused(t *testing.T) {
	for _, static := range []string{"fe80::ff:fe00:5/64", "2001:db8::ff:fe00:5/64"} {
		_, err := stack.New(sharedLink{channel.New(0, 1500, mac)}, stack.Options{Addresses: prefixes(static)})
		if !errors.Is(err, mldproto.ErrBadAddress) {
			t.Errorf("%s: error %v", static, err)
		}
	}
}
