package mldproto_test

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func wantError(t testing.TB, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: error %v, want %v", what, got, want)
	}
}

func TestSocketsOnOnePortGetOnlyTheirOwn(t *testing.T) {
	h := newHost(t, setup{})
	onlyA, onlyB, other, plain := h.given("G", "IN a"), h.given("G", "IN b"), h.given("H", "EX"), h.plainSocket()
	h.hear("Q(G)")
	h.sends(time.Second, "IS_IN(G a b)")
	h.flood("G")
	h.flood("ff02::1")
	mldtest.Equal(t, "datagrams", []string{received(onlyA), received(onlyB), received(other)}, []string{"a", "b", ""})
	mldtest.Equal(t, "a plain socket's", strings.Join(drain(plain), " "), "a b a b c")
	mldtest.Equal(t, "filtered", h.mld().Counters().DatagramsFiltered, 1)
}

func TestEachCallChangesWhatArrives(t *testing.T) {
	h := newHost(t, setup{})
	c, g := h.listen(), ip("G")
	for _, step := range []struct {
		call                    func() error
		report, filter, arrives string
	}{
		{func() error { return c.JoinSourceSpecificGroup(nic, g, ip("b")) }, "ALLOW(G b)", "IN b", "b"},
		{func() error { return c.JoinSourceSpecificGroup(nic, g, ip("a")) }, "ALLOW(G a)", "IN a b", "a b"},
		{func() error { return c.LeaveSourceSpecificGroup(nic, g, ip("b")) }, "BLOCK(G b)", "IN a", "a"},
		{func() error { return c.LeaveGroup(nic, g) }, "BLOCK(G a)", "IN", ""},
		{func() error { return c.JoinGroup(nic, g) }, "TO_EX(G)", "EX", "a b c"},
		{func() error { return c.ExcludeSourceSpecificGroup(nic, g, ip("a")) }, "BLOCK(G a)", "EX a", "b c"},
		{func() error { return c.IncludeSourceSpecificGroup(nic, g, ip("a")) }, "ALLOW(G a)", "EX", "a b c"},
		{func() error { return c.SetFilter(nic, g, mldproto.Include(ip("c"), ip("a"), ip("c"))) }, "TO_IN(G a c)", "IN a c", "a c"},
		{func() error { return c.SetFilter(nic, g, mldproto.Include()) }, "BLOCK(G a c)", "IN", ""},
	} {
		mldtest.Must(t, step.call())
		h.flood("G")
		h.sends(time.Minute, twice(step.report)...)
		mldtest.Equal(t, "datagrams after "+step.report, received(c), step.arrives)
		f, err := c.Filter(nic, g)
		mldtest.Must(t, err)
		mldtest.Equal(t, "filter", f, filterOf(step.filter))
	}
	mldtest.Equal(t, "groups left in the inner endpoint", h.mld().Attached(), 0)
}

func TestAFailedCallNamesItsCauseAndChangesNothing(t *testing.T) {
	h := newHost(t, setup{mld: mldproto.Options{StrictSSM: true, Limits: mldproto.Limits{MaxGroups: 1, MaxSources: 2}}})
	c, g := h.given("G", "IN a b"), ip("G")
	before := h.mld().Snapshot()
	for name, row := range map[string][2]error{
		"joined":             {c.JoinGroup(nic, g), mldproto.ErrAlreadyJoined},
		"not joined":         {c.LeaveGroup(nic, ip("H")), mldproto.ErrNotJoined},
		"duplicate":          {c.JoinSourceSpecificGroup(nic, g, ip("a")), mldproto.ErrDuplicateSource},
		"absent":             {c.LeaveSourceSpecificGroup(nic, g, ip("c")), mldproto.ErrNoSuchSource},
		"mode":               {c.ExcludeSourceSpecificGroup(nic, g, ip("c")), mldproto.ErrWrongMode},
		"no mode":            {c.SetFilter(nic, g, mldproto.Filter{Mode: 7}), mldproto.ErrWrongMode},
		"any source for SSM": {c.JoinGroup(nic, ip("SSM")), mldproto.ErrWrongMode},
		"sources":            {c.SetFilter(nic, g, filterOf("EX a b c")), mldproto.ErrLimit},
		"groups":             {c.JoinGroup(nic, ip("H")), mldproto.ErrLimit},
		"unicast group":      {c.JoinGroup(nic, ip("a")), mldproto.ErrBadAddress},
		"IPv4 group":         {c.JoinGroup(nic, netip.MustParseAddr("239.1.1.1")), mldproto.ErrBadAddress},
		"mapped group":       {c.JoinGroup(nic, netip.MustParseAddr("::ffff:239.1.1.1")), mldproto.ErrBadAddress},
		"no group":           {c.JoinGroup(nic, netip.Addr{}), mldproto.ErrBadAddress},
		"multicast source":   {c.SetFilter(nic, g, filterOf("IN a H")), mldproto.ErrBadAddress},
		"no source":          {c.JoinSourceSpecificGroup(nic, g, ip("::")), mldproto.ErrBadAddress},
		"NIC":                {c.JoinGroup(9, g), mldproto.ErrUnknownNIC},
	} {
		wantError(t, name, row[0], row[1])
	}
	h.sends(time.Minute)
	mldtest.Equal(t, "state", h.mld().Snapshot(), before)
	counters := h.mld().Counters()
	mldtest.Equal(t, "limits counted", []uint64{counters.GroupLimit, counters.SourceLimit}, []uint64{1, 1})
	if err := c.JoinGroup(nic, ip("H")); !strings.Contains(err.Error(), "at most 1 groups (MaxGroups)") {
		t.Errorf("%q does not name the limit", err)
	}
}

func TestTheDefaultLimits(t *testing.T) {
	h := newHost(t, setup{})
	must(t, h.stack.DisableNIC(nic))
	c, f := h.listen(), mldproto.Include()
	for i := range 4096 {
		f.Sources = append(f.Sources, mldtest.NthSource(i).Netip())
	}
	mldtest.Must(t, c.SetFilter(nic, ip("G"), f))
	wantError(t, "source 4097", c.JoinSourceSpecificGroup(nic, ip("G"), ip("a")), mldproto.ErrLimit)
	for i := 1; i < 262_144; i++ {
		if err := c.JoinGroup(nic, mldtest.NthGroup(i).Netip()); err != nil {
			t.Fatal(err)
		}
	}
	wantError(t, "group 262145", c.JoinGroup(nic, ip("H")), mldproto.ErrLimit)
	mldtest.Equal(t, "a plain join", h.stack.JoinGroup(ipv6.ProtocolNumber, nic, address("H")), tcpip.Error(&tcpip.ErrNoBufferSpace{}))
}

func TestStrictSSMRangeIsConfigurable(t *testing.T) {
	h := newHost(t, setup{mld: mldproto.Options{StrictSSM: true, SSMRanges: []netip.Prefix{netip.MustParsePrefix("ff05::/16")}}})
	c := h.given("SSM", "EX")
	wantError(t, "any source", c.JoinGroup(nic, ip("G")), mldproto.ErrWrongMode)
	mldtest.Equal(t, "a plain join", h.stack.JoinGroup(ipv6.ProtocolNumber, nic, address("G")), tcpip.Error(&tcpip.ErrInvalidOptionValue{}))
	mldtest.Must(t, c.JoinSourceSpecificGroup(nic, ip("G"), ip("a")))
}

func TestUnwantedDatagramsTakeNoRoom(t *testing.T) {
	h := newHost(t, setup{})
	h.given("G", "EX")
	c := h.given("G", "IN a")
	mldtest.Must(t, c.SetReadBuffer(4096))
	for range 100 {
		h.inject(datagram("b", "G", make([]byte, 1000)))
	}
	h.flood("G")
	mldtest.Equal(t, "datagrams", received(c), "a")
}

func TestAReaderLearnsSourceGroupAndNIC(t *testing.T) {
	h := newHost(t, setup{})
	second, c := h.addNIC(2, ourMAC), h.listen()
	mldtest.Must(t, c.JoinGroup(2, ip("G")))
	h.flood("G") // Not joined on this NIC.
	second.inject(datagram("a", "G", []byte("longer")))
	h.inject(datagram("fe80::1", ourLinkLocal, []byte("unicast")))
	second.inject(datagram("b", "G", []byte("unread")))

	b := make([]byte, 4)
	n, d, err := c.ReadDatagram(b)
	mldtest.Must(t, err)
	mldtest.Equal(t, "payload", string(b[:n]), "long")
	mldtest.Equal(t, "datagram", d, mldproto.Datagram{Source: netip.AddrPortFrom(ip("a"), 4000), Destination: ip("G"), NIC: 2})
	_, from, err := c.ReadFrom(b)
	mldtest.Must(t, err)
	mldtest.Equal(t, "sender", from.String(), "[fe80::1%1]:4000")
	_, from, err = c.ReadFrom(nil)
	mldtest.Must(t, err)
	mldtest.Equal(t, "sender", from.String(), "[2001:db8::b]:4000")
}

func TestSendingToAGroup(t *testing.T) {
	h := newHost(t, setup{})
	h.addAddress(nic, "a")
	second := h.addNIC(2, ourMAC)
	h.addAddress(2, "b")
	wanted, unwanted, plain := h.given("G", "IN a"), h.given("H", "IN c"), h.plainSocket()
	c, err := mldproto.ListenUDP(h.stack, 0)
	mldtest.Must(t, err)
	second.take()
	send := func(on *link, to *net.UDPAddr, wantHops uint8) {
		t.Helper()
		_, err := c.WriteTo([]byte("x"), to)
		mldtest.Must(t, err)
		packets := on.take()
		mldtest.Equal(t, "packets", len(packets), 1)
		mldtest.Equal(t, "hop limit", header.IPv6(packets[0].packet).HopLimit(), wantHops)
	}

	send(h.link, udpAddr("G", ""), 1)
	send(h.link, udpAddr("H", ""), 1)
	mldtest.Equal(t, "looped back", []string{received(wanted), received(unwanted), strings.Join(drain(plain), " ")}, []string{"x", "", "x"})

	mldtest.Must(t, c.SetMulticastHopLimit(0))
	_, err = c.WriteTo([]byte("near"), udpAddr("G", ""))
	mldtest.Must(t, err)
	mldtest.Equal(t, "packets with hop limit 0", len(h.take()), 0)
	mldtest.Equal(t, "looped back", received(wanted), "near")

	mldtest.Must(t, errors.Join(c.SetMulticastLoopback(false), c.SetMulticastHopLimit(9)))
	send(h.link, udpAddr("G", ""), 9)
	mldtest.Equal(t, "looped back", received(wanted), "")
	send(second, udpAddr("G", "2"), 9)
	mldtest.Must(t, c.SetMulticastInterface(2))
	send(second, udpAddr("G", ""), 9)

	wantError(t, "NIC", c.SetMulticastInterface(9), mldproto.ErrUnknownNIC)
	for to, want := range map[net.Addr]error{
		udpAddr("G", "eth9"): mldproto.ErrUnknownNIC, &net.TCPAddr{}: mldproto.ErrBadAddress, nil: mldproto.ErrBadAddress,
		&net.UDPAddr{IP: net.IPv4bcast}: mldproto.ErrBadAddress,
	} {
		_, err := c.WriteTo(nil, to)
		wantError(t, "write", err, want)
	}
}

func TestDeadlinesAndCloseEndReads(t *testing.T) {
	h := newHost(t, setup{})
	c := h.given("G", "EX")
	read := func(readers int) <-chan error {
		errs := make(chan error, readers)
		for range readers {
			go func() {
				_, _, err := c.ReadFrom(nil)
				errs <- err
			}()
		}
		return errs
	}

	errs := read(2)
	mldtest.Must(t, c.SetDeadline(time.Now().Add(10*time.Millisecond)))
	wantError(t, "first reader", <-errs, os.ErrDeadlineExceeded)
	var netErr net.Error
	if err := <-errs; !errors.As(err, &netErr) || !netErr.Timeout() {
		t.Errorf("second reader: %v is no timeout", err)
	}
	mldtest.Must(t, c.SetWriteDeadline(time.Now()))
	_, err := c.WriteTo(nil, udpAddr("G", ""))
	wantError(t, "writer", err, os.ErrDeadlineExceeded)

	mldtest.Must(t, c.SetDeadline(time.Time{}))
	errs = read(5)
	h.flood("G")
	mldtest.Must(t, errors.Join(<-errs, <-errs, <-errs))
	mldtest.Must(t, c.Close())
	for what, err := range map[string]error{
		"reader": <-errs, "other reader": <-errs, "Close": c.Close(), "join": c.JoinGroup(nic, ip("G")), "option": c.SetMulticastHopLimit(2),
	} {
		wantError(t, what, err, net.ErrClosed)
	}
}

func TestAHandleListensWithNoPort(t *testing.T) {
	h := newHost(t, setup{})
	handle, err := mldproto.NewHandle(h.stack)
	mldtest.Must(t, err)
	mldtest.Must(t, handle.JoinSourceSpecificGroup(nic, ip("G"), ip("a")))
	h.sends(time.Minute, twice("ALLOW(G a)")...)
	plain := h.plainSocket()
	h.flood("G")
	mldtest.Equal(t, "datagrams", drain(plain), []string{"a"})
	mldtest.Must(t, handle.Close())
	h.sends(time.Minute, twice("BLOCK(G a)")...)
}

func TestAStackWithoutThePlugInIsRefused(t *testing.T) {
	for _, s := range []*stack.Stack{newHost(t, setup{stock: true}).stack, stack.New(stack.Options{})} {
		_, listenErr := mldproto.ListenUDP(s, port)
		_, handleErr := mldproto.NewHandle(s)
		_, interfaceErr := mldproto.InterfaceOf(s, nic)
		for _, err := range []error{listenErr, handleErr, interfaceErr} {
			wantError(t, "call", err, mldproto.ErrNotInstalled)
		}
	}
}

func TestAPortThatIsNotSharedIsRefused(t *testing.T) {
	h := newHost(t, setup{})
	ep, stackErr := h.stack.NewEndpoint(header.UDPProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue))
	must(t, stackErr)
	must(t, ep.Bind(tcpip.FullAddress{Port: port}))
	if _, err := mldproto.ListenUDP(h.stack, port); !errors.Is(err, syscall.EADDRINUSE) {
		t.Fatalf("error %v", err)
	}
	ep.Close()
	mldtest.Must(t, h.listen().Close())

	ep, stackErr = h.stack.NewEndpoint(header.UDPProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue))
	must(t, stackErr)
	must(t, ep.Bind(tcpip.FullAddress{Port: port})) // Close gave the port back.
}
