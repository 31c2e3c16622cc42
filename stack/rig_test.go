package stack_test

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/faketime"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack"
)

const (
	routerA, routerB, routerC = "fe80::a", "fe80::b", "fe80::c"

	local    = "fe80::ff:fe00:5" // made from mac
	global   = "2001:db8::1"
	far      = "2001:db8:f::1"
	allNodes = "ff02::1"
)

// The bits of a preference, and of a prefix's flags.
const (
	high, medium, low  byte = 0x08, 0, 0x18
	onLink, autonomous byte = 0x80, 0x40
)

func octets(text string) []byte { return netip.MustParseAddr(text).AsSlice() }

func address(text string) tcpip.Address { return tcpip.AddrFromSlice(octets(text)) }

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func must(t testing.TB, err any) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// testLink keeps what is written to it, and refuses writes while it is down.
type testLink struct {
	*channel.Endpoint
	shared        bool
	down, hairpin atomic.Bool
	onLinkUp      func()
	neighbors     sync.Map // whether an address answers Neighbor Solicitations

	mu   sync.Mutex
	sent []header.IPv6
}

func newTestLink() *testLink {
	l := &testLink{Endpoint: channel.New(0, 1500, mac)}
	l.LinkEPCapabilities = netstack.CapabilityResolutionRequired
	return l
}

func (l *testLink) OnLinkUp(f func()) { l.onLinkUp = f }
func (l *testLink) SharesMAC() bool   { return l.shared }

func (l *testLink) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	if l.down.Load() {
		return 0, &tcpip.ErrClosedForSend{}
	}
	ip := header.IPv6(slices.Concat(pkts.AsSlice()[0].AsSlices()...))
	l.mu.Lock()
	l.sent = append(l.sent, ip)
	l.mu.Unlock()
	if l.hairpin.Load() {
		l.deliver(ip)
	}
	target := solicited(ip)
	if answers, _ := l.neighbors.Load(target); answers == true {
		to, flags := ip.SourceAddress().String(), byte(0xe0)
		if to == "::" {
			to, flags = allNodes, 0xa0
		}
		l.deliver(icmpPacket(target, to, slices.Concat([]byte{136, 4: flags, 7: 0}, octets(target), []byte{2, 1, 2, 7: 0xee})))
	}
	return 1, nil
}

func (l *testLink) answering(neighbor string, answers bool) { l.neighbors.Store(neighbor, answers) }

func newPacketBuffer(ip []byte) *netstack.PacketBuffer {
	return netstack.NewPacketBuffer(netstack.PacketBufferOptions{Payload: buffer.MakeWithData(ip)})
}

func (l *testLink) deliver(ip []byte) {
	pkt := newPacketBuffer(ip)
	defer pkt.DecRef()
	l.InjectInbound(header.IPv6ProtocolNumber, pkt)
}

// take returns what was written since the last call.
func (l *testLink) take() (sent []header.IPv6) {
	l.mu.Lock()
	defer l.mu.Unlock()
	sent, l.sent = l.sent, nil
	return sent
}

// takeTargets returns the targets of the Neighbor Solicitations among them, sorted.
func (l *testLink) takeTargets() string {
	var targets []string
	for _, ip := range l.take() {
		if target := solicited(ip); target != "" {
			targets = append(targets, target)
		}
	}
	slices.Sort(targets)
	return strings.Join(targets, " ")
}

func isICMP(ip header.IPv6, kind header.ICMPv6Type) bool {
	return ip.TransportProtocol() == header.ICMPv6ProtocolNumber && header.ICMPv6(ip.Payload()).Type() == kind
}

// solicited returns the target of a Neighbor Solicitation, or "".
func solicited(ip header.IPv6) string {
	if !isICMP(ip, header.ICMPv6NeighborSolicit) {
		return ""
	}
	return tcpip.AddrFromSlice(ip.Payload()[8:24]).String()
}

// packet builds an IPv6 packet, and fills in the checksum of its payload.
func packet(from, to string, protocol tcpip.TransportProtocolNumber, payload []byte) header.IPv6 {
	ip := header.IPv6(append(make([]byte, header.IPv6MinimumSize), payload...))
	ip.Encode(&header.IPv6Fields{PayloadLength: uint16(len(payload)), TransportProtocol: protocol, HopLimit: 255, SrcAddr: address(from), DstAddr: address(to)})
	at := map[tcpip.TransportProtocolNumber]int{header.ICMPv6ProtocolNumber: 2, header.UDPProtocolNumber: 6, header.TCPProtocolNumber: 16}[protocol]
	sum := header.PseudoHeaderChecksum(protocol, address(from), address(to), uint16(len(payload)))
	checksum.Put(ip.Payload()[at:], ^checksum.Checksum(payload, sum))
	return ip
}

func icmpPacket(from, to string, message []byte) header.IPv6 {
	return packet(from, to, header.ICMPv6ProtocolNumber, message)
}

func advertisement(seconds uint16, preference byte, options ...[]byte) []byte {
	return append([]byte{134, 5: preference, byte(seconds >> 8), byte(seconds), 15: 0}, slices.Concat(options...)...)
}

func prefixOption(prefix string, flags, seconds byte) []byte {
	return append([]byte{3, 4, 64, flags, 7: seconds, 11: seconds, 15: 0}, octets(prefix)...)
}

func routeOption(prefix string, preference byte) []byte {
	p := netip.MustParsePrefix(prefix)
	return append([]byte{24, 3, byte(p.Bits()), preference, 0, 1, 0, 0}, p.Addr().AsSlice()...)
}

func mtuOption(mtu uint32) []byte { return binary.BigEndian.AppendUint32([]byte{5, 1, 0, 0}, mtu) }

// rig is a host on a testLink and a fake clock.
type rig struct {
	*stack.Host
	*testLink
	t     *testing.T
	clock *faketime.ManualClock
	log   strings.Builder // read only after the clock's work is done
}

func newRig(t *testing.T, options stack.Options) *rig {
	t.Helper()
	return newRigOn(t, newTestLink(), options)
}

func newRigOn(t *testing.T, link *testLink, options stack.Options) *rig {
	t.Helper()
	r := &rig{testLink: link, t: t, clock: faketime.NewManualClock()}
	options.MLD.Logger = slog.New(slog.NewTextHandler(&r.log, nil))
	var err error
	r.Host, err = stack.NewWithClock(link, options, r.clock)
	must(t, err)
	t.Cleanup(r.Close)
	r.wait(0)
	return r
}

func (r *rig) wait(d time.Duration) { r.clock.Advance(d) }

func (r *rig) inject(ip []byte) {
	r.deliver(ip)
	r.wait(0)
}

func (r *rig) advertise(router string, seconds uint16, preference byte, options ...[]byte) {
	r.inject(icmpPacket(router, allNodes, advertisement(seconds, preference, options...)))
}

func (r *rig) routes() string { return fmt.Sprint(r.Stack().GetRouteTable()) }

func (r *rig) mtu() uint32 { return r.Stack().NICInfo()[stack.NIC].MTU }

func (r *rig) nextHop(to string) string {
	route, err := r.Stack().FindRoute(0, tcpip.Address{}, address(to), header.IPv6ProtocolNumber, false)
	if err != nil {
		return "none"
	}
	defer route.Release()
	return route.NextHop().String()
}

// send sends a datagram, and lets address resolution run its course.
func (r *rig) send(to string, size int) {
	r.t.Helper()
	conn, err := r.ListenUDP(0)
	must(r.t, err)
	defer conn.Close()
	_, err = conn.WriteTo(make([]byte, size), &net.UDPAddr{IP: net.ParseIP(to), Port: 9})
	must(r.t, err)
	r.wait(4 * time.Second)
}

// warnings counts those about a duplicate of the address.
func (r *rig) warnings(a string) (count int) {
	for _, line := range strings.Split(r.log.String(), "\n") {
		if strings.Contains(line, `WARN msg="another node`) && strings.Contains(line, "address="+a) {
			count++
		}
	}
	return count
}
