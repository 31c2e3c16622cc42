package stack_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/link/ethernet"
	"gvisor.dev/gvisor/pkg/tcpip/link/pipe"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const mac = "\x02\x00\x00\x00\x00\x05"

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

func newHost(t testing.TB, link netstack.LinkEndpoint, options stack.Options) *stack.Host {
	t.Helper()
	options.MLD.Logger = slog.New(slog.NewTextHandler(io.Discard, nil))
	h, err := stack.New(link, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(h.Close)
	return h
}

func waitReady(h *stack.Host) error {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	return h.WaitReady(ctx)
}

func await(t *testing.T, want string, get func() string) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); get() != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("got %s, want %s", get(), want)
		}
	}
}

func TestTheLinkLocalAddress(t *testing.T) {
	for want, static := range map[string][]netip.Prefix{
		"[fe80::ff:fe00:5/64]":                nil,
		"[2001:db8::1/64 fe80::ff:fe00:5/64]": prefixes("2001:db8::1/64"),
		"[fe80::9/64]":                        prefixes("fe80::9/64"),
	} {
		h := newHost(t, channel.New(0, 1500, mac), stack.Options{Addresses: static, SkipDAD: true})
		if got := fmt.Sprint(h.Addresses()); got != want || waitReady(h) != nil {
			t.Errorf("addresses %s, want %s", got, want)
		}
	}
	one, two := newHost(t, channel.New(0, 1500, ""), stack.Options{SkipDAD: true}), newHost(t, channel.New(0, 1500, ""), stack.Options{SkipDAD: true})
	if a := one.Addresses()[0]; !a.Addr().IsLinkLocalUnicast() || a == two.Addresses()[0] {
		t.Errorf("with no MAC, the addresses are %v and %v", a, two.Addresses())
	}
}

func TestBadOptionsLeaveTheLinkAlone(t *testing.T) {
	for _, static := range [][]netip.Prefix{prefixes("192.0.2.1/24"), prefixes("ff02::1/64"), prefixes("::/0"), {{}}, prefixes("fe80::1/64", "fe80::1/10")} {
		link := channel.New(0, 1500, mac)
		if _, err := stack.New(link, stack.Options{Addresses: static}); !errors.Is(err, mldproto.ErrBadAddress) || link.IsAttached() {
			t.Errorf("%v: error %v, attached %t", static, err, link.IsAttached())
		}
	}
}

func TestADuplicateAddressIsAnError(t *testing.T) {
	t.Parallel()
	one, two := pipe.New(mac, "\x02\x00\x00\x00\x00\x06", 1514)
	first := newHost(t, ethernet.New(one), stack.Options{Addresses: prefixes("2001:db8::1/64"), SkipDAD: true})
	late := newHost(t, ethernet.New(two), stack.Options{Addresses: prefixes("2001:db8::1/64")})
	defer first.Stack().Close() // A pipe's end must be silent while the other detaches.
	if err := waitReady(late); !errors.Is(err, stack.ErrDuplicateAddress) || !strings.Contains(err.Error(), "2001:db8::1") {
		t.Errorf("error %v", err)
	}
}

func TestDADOutlastsALinkThatIsDown(t *testing.T) {
	t.Parallel()
	link := newTestLink()
	link.down.Store(true)
	h := newHost(t, link, stack.Options{})
	await(t, "true", func() string { return fmt.Sprint(h.MLD().Counters().WriteErrors > 6) })
	if list := h.Addresses(); len(list) != 0 {
		t.Errorf("%v is in use unprobed", list)
	}
	link.down.Store(false)
	if err := waitReady(h); err != nil || len(h.Addresses()) != 1 {
		t.Errorf("error %v, addresses %v", err, h.Addresses())
	}
}

func TestGroupsAreReportedAgainWhenTheLinkComesBack(t *testing.T) {
	link := newTestLink()
	h := newHost(t, link, stack.Options{SkipDAD: true, MLD: mldproto.Options{Robustness: 1}})
	sent := func() string { return fmt.Sprint(h.MLD().Counters().ReportsSent) }
	await(t, "1", sent)
	link.onLinkUp()
	await(t, "2", sent)
}

func TestCloseEndsTheWaitForReadiness(t *testing.T) {
	link := newTestLink()
	link.down.Store(true)
	h := newHost(t, link, stack.Options{})
	h.Close()
	if err := waitReady(h); !errors.Is(err, mldproto.ErrClosed) || h.Addresses() != nil {
		t.Errorf("error %v, addresses %v", err, h.Addresses())
	}
}

func TestAdvertisementsGiveAddressesAndRoutes(t *testing.T) {
	r := newRig(t, stack.Options{Addresses: prefixes("2001:db8:1::1/64"), SkipDAD: true})
	static := r.routes()
	r.advertise(routerA, 200, medium, prefixOption("2001:db8:1::", onLink|autonomous, 200))
	equal(t, "addresses", fmt.Sprint(r.Addresses()), "[2001:db8:1::1/64 2001:db8:1::ff:fe00:5/64 fe80::ff:fe00:5/64]")
	equal(t, "next hop", r.nextHop(far), routerA)
	r.advertise(routerA, 0, medium, prefixOption("2001:db8:1::", onLink|autonomous, 0))
	equal(t, "routes", r.routes(), static)
}

func TestALinkThatWaitsForItsReaderDoesNotDeadlockAHost(t *testing.T) {
	var h *stack.Host
	var calls []string
	h = newHost(t, &lingering{newTestLink(), func(call string) {
		h.Stack().FindNICNameFromID(stack.NIC) // Netstack's IPv6 does this for each packet.
		calls = append(calls, call)
	}}, stack.Options{SkipDAD: true})
	h.Close()
	equal(t, "calls on closing", fmt.Sprint(calls), "[Attach Wait]")
}
