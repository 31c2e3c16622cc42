package stack_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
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

func newHost(t *testing.T, link netstack.LinkEndpoint, options stack.Options) *stack.Host {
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

// flakyLink refuses writes while it is down.
type flakyLink struct {
	*channel.Endpoint
	down     atomic.Bool
	onLinkUp func()
}

func (l *flakyLink) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	if l.down.Load() {
		return 0, &tcpip.ErrClosedForSend{}
	}
	return pkts.Len(), nil
}

func (l *flakyLink) OnLinkUp(f func()) { l.onLinkUp = f }

func TestDADOutlastsALinkThatIsDown(t *testing.T) {
	t.Parallel()
	link := &flakyLink{Endpoint: channel.New(0, 1500, mac)}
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
	link := &flakyLink{Endpoint: channel.New(0, 1500, mac)}
	h := newHost(t, link, stack.Options{SkipDAD: true, MLD: mldproto.Options{Robustness: 1}})
	sent := func() string { return fmt.Sprint(h.MLD().Counters().ReportsSent) }
	await(t, "1", sent)
	link.onLinkUp()
	await(t, "2", sent)
}

func TestCloseEndsTheWaitForReadiness(t *testing.T) {
	link := &flakyLink{Endpoint: channel.New(0, 1500, mac)}
	link.down.Store(true)
	h := newHost(t, link, stack.Options{})
	h.Close()
	if err := waitReady(h); !errors.Is(err, mldproto.ErrClosed) || h.Addresses() != nil {
		t.Errorf("error %v, addresses %v", err, h.Addresses())
	}
}

// advertise offers a default router and 2001:db8:1::/64, for so many seconds.
func advertise(link *channel.Endpoint, seconds byte) {
	from, prefix := tcpip.AddrFrom16([16]byte{0xfe, 0x80, 15: 1}), netip.MustParseAddr("2001:db8:1::")
	body := header.ICMPv6(slices.Concat([]byte{134, 7: seconds, 15: 0}, []byte{3, 4, 64, 0xc0, 7: seconds, 11: seconds, 15: 0}, prefix.AsSlice()))
	body.SetChecksum(header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: body, Src: from, Dst: header.IPv6AllNodesMulticastAddress}))
	ip := make(header.IPv6, header.IPv6MinimumSize)
	ip.Encode(&header.IPv6Fields{
		PayloadLength: uint16(len(body)), TransportProtocol: header.ICMPv6ProtocolNumber, HopLimit: 255,
		SrcAddr: from, DstAddr: header.IPv6AllNodesMulticastAddress,
	})
	pkt := netstack.NewPacketBuffer(netstack.PacketBufferOptions{Payload: buffer.MakeWithData(append(ip, body...))})
	defer pkt.DecRef()
	link.InjectInbound(header.IPv6ProtocolNumber, pkt)
}

func TestAdvertisementsGiveAddressesAndRoutes(t *testing.T) {
	link := channel.New(0, 1500, mac)
	link.LinkEPCapabilities = netstack.CapabilityResolutionRequired
	h := newHost(t, link, stack.Options{Addresses: prefixes("2001:db8:1::1/64"), SkipDAD: true})
	routes := func() string { return fmt.Sprint(h.Stack().GetRouteTable()) }
	static := routes()

	advertise(link, 200)
	await(t, "[2001:db8:1::1/64 2001:db8:1::ff:fe00:5/64 fe80::ff:fe00:5/64]", func() string { return fmt.Sprint(h.Addresses()) })
	await(t, "true", func() string { return fmt.Sprint(strings.Contains(routes(), "::/0 via fe80::1")) })
	advertise(link, 0)
	await(t, static, routes)
}
