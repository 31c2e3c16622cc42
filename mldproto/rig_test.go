package mldproto_test

import (
	"bytes"
	"log/slog"
	"math/rand"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/icmp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/raw"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.loop")) }

const nic tcpip.NICID = 1

const (
	port = 5001

	ourMAC       = "\x02\x00\x00\x00\x00\x05"
	ourLinkLocal = "fe80::5"
	ourSolicited = "ff02::1:ff00:5"
)

func ip(name string) netip.Addr { return mldtest.Addr(name).Netip() }

func address(name string) tcpip.Address { return tcpip.AddrFrom16(mldtest.Addr(name)) }

func filterOf(text string) mldproto.Filter {
	core := mldtest.Filter(text)
	f := mldproto.Filter{Mode: mldproto.Mode(core.Mode)}
	for _, source := range core.Sources {
		f.Sources = append(f.Sources, source.Netip())
	}
	return f
}

func must(t testing.TB, err tcpip.Error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// link records what a stack writes, and can be told to fail or block.
type link struct {
	*channel.Endpoint
	clock tcpip.Clock

	mu       sync.Mutex
	packets  []written
	fault    func() tcpip.Error
	discards bool
}

type written struct {
	packet []byte
	to     tcpip.LinkAddress
	at     tcpip.MonotonicTime
}

func (l *link) WritePackets(pkts stack.PacketBufferList) (int, tcpip.Error) {
	l.mu.Lock()
	fault := l.fault
	l.mu.Unlock()
	if fault != nil {
		if err := fault(); err != nil {
			return 0, err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.discards {
		return pkts.Len(), nil
	}
	for _, pkt := range pkts.AsSlice() {
		l.packets = append(l.packets, written{bytes.Join(pkt.AsSlices(), nil), pkt.EgressRoute.RemoteLinkAddress, l.clock.NowMonotonic()})
	}
	return pkts.Len(), nil
}

func (l *link) setFault(fault func() tcpip.Error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fault = fault
}

func (l *link) take() []written {
	l.mu.Lock()
	defer l.mu.Unlock()
	packets := l.packets
	l.packets = nil
	return packets
}

func (l *link) inject(packet []byte) {
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(packet)})
	defer pkt.DecRef()
	l.InjectInbound(ipv6.ProtocolNumber, pkt)
}

// logBook is a log that tests can read while it is written.
type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBook) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBook) count(phrase string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), phrase)
}

// setup is what a test may change about its host.
type setup struct {
	mld       mldproto.Options
	ip        ipv6.Options
	stack     stack.Options
	seed      int64
	bare      bool                           // no MAC and no address
	stock     bool                           // netstack's own IPv6 and UDP
	udp       stack.TransportProtocolFactory // by default ours, unless stock
	realClock bool
}

// host is a stack with one NIC on a fake clock. Unless bare, it has the address
// fe80::5, and its first Reports are over.
type host struct {
	testing.TB
	*link
	stack *stack.Stack
	clock *steppedClock
	log   logBook
}

func newHost(t testing.TB, s setup) *host {
	t.Helper()
	h := &host{TB: t, clock: newSteppedClock()}
	s.mld.Logger = slog.New(slog.NewTextHandler(&h.log, nil))
	factory, err := mldproto.NewProtocolWithOptions(s.ip, s.mld)
	mldtest.Must(t, err)
	if s.stock {
		s.ip.MLD.Enabled = true
		factory, s.udp = ipv6.NewProtocolWithOptions(s.ip), udp.NewProtocol
	} else if s.udp == nil {
		s.udp = mldproto.NewUDPProtocol
	}
	s.stack.NetworkProtocols = append(s.stack.NetworkProtocols, factory)
	s.stack.TransportProtocols = append(s.stack.TransportProtocols, s.udp, icmp.NewProtocol6)
	s.stack.RandSource, s.stack.RawFactory = rand.NewSource(s.seed), raw.EndpointFactory{}
	if !s.realClock {
		s.stack.Clock = h.clock
	}
	h.stack = stack.New(s.stack)
	t.Cleanup(h.stack.Destroy)
	t.Cleanup(h.clock.release)

	if s.bare {
		h.link = h.addNIC(nic, "")
		return h
	}
	h.link = h.addNIC(nic, ourMAC)
	h.addAddress(nic, ourLinkLocal)
	h.wait(time.Minute)
	return h
}

func (h *host) addNIC(id tcpip.NICID, mac tcpip.LinkAddress) *link {
	l := &link{Endpoint: channel.New(0, 1500, mac), clock: h.stack.Clock()}
	must(h, h.stack.CreateNIC(id, l))
	h.stack.AddRoute(tcpip.Route{Destination: header.IPv6EmptySubnet, NIC: id})
	return l
}

func (h *host) addAddress(id tcpip.NICID, name string) {
	h.Helper()
	a := tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: tcpip.AddressWithPrefix{Address: address(name), PrefixLen: 64}}
	must(h, h.stack.AddProtocolAddress(id, a, stack.AddressProperties{}))
}

func (h *host) mld() *mldproto.Interface {
	h.Helper()
	i, err := mldproto.InterfaceOf(h.stack, nic)
	mldtest.Must(h, err)
	return i
}

func (h *host) startRouter(options mldproto.RouterOptions) *mldproto.Router {
	h.Helper()
	r, err := h.mld().StartRouter(options)
	mldtest.Must(h, err)
	return r
}

func (h *host) listen() *mldproto.Conn {
	h.Helper()
	conn, err := mldproto.ListenUDP(h.stack, port)
	mldtest.Must(h, err)
	return conn
}

// given opens a socket with a filter, and lets its Reports finish.
func (h *host) given(group, f string) *mldproto.Conn {
	h.Helper()
	conn := h.listen()
	mldtest.Must(h, conn.SetFilter(nic, ip(group), filterOf(f)))
	h.wait(time.Minute)
	return conn
}

func (h *host) hear(texts ...string) {
	for _, text := range texts {
		h.inject(mldtest.Message(text).Append(nil))
	}
}

// wait lets d pass, and returns the MLD messages on the first link.
func (h *host) wait(d time.Duration) mldtest.Log {
	h.Helper()
	start := h.clock.NowMonotonic()
	h.clock.Advance(d)
	return h.decode(start, h.take())
}

func (h *host) decode(start tcpip.MonotonicTime, packets []written) (log mldtest.Log) {
	h.Helper()
	for _, w := range packets {
		m := new(wire.Message)
		switch verdict := m.Parse(w.packet); verdict {
		case wire.NotMLD:
		case wire.Valid, wire.UnspecifiedSource:
			mldtest.Equal(h, "Ethernet destination", []byte(w.to), append([]byte{0x33, 0x33}, m.Dst[12:]...))
			log = append(log, mldtest.Sent{Message: m, After: w.at.Sub(start)})
		default:
			h.Fatalf("sent an invalid message (%s): % x", verdict, w.packet)
		}
	}
	return log
}

func (h *host) sends(within time.Duration, want ...string) {
	h.Helper()
	h.wait(within).Want(h, want...)
}

// reports checks the records that leave within a time, however they are packed.
func (h *host) reports(within time.Duration, want ...string) {
	h.Helper()
	mldtest.Equal(h, "records", recordsIn(h.wait(within)), slices.Sorted(slices.Values(want)))
}

func recordsIn(log mldtest.Log) (texts []string) {
	for _, r := range log.Records() {
		texts = append(texts, mldtest.Format(&wire.Message{Type: wire.ReportV2, Records: []wire.Record{r}}))
	}
	slices.Sort(texts)
	return texts
}

func twice(texts ...string) []string { return slices.Concat(texts, texts) }

// eventually is for tests on the real clock.
func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !ok(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
