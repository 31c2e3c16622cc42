package mldproto_test

import (
	"bytes"
	"math/rand"
	"net/netip"
	"slices"
	"testing"
	"time"

	gocmp "github.com/google/go-cmp/cmp"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"
	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

// world is a stack, its sockets, and all that they have seen.
type world struct {
	*host
	conns     []*mldproto.Conn
	endpoints []tcpip.Endpoint // plain, raw and a forwarder's
	seen      notes
	attached  int // groups in netstack's endpoint, summed over all steps
}

// setInputRule drops all that the stack would deliver, or nothing. Either way the
// stack has iptables from then on, so every datagram takes netstack's way.
func (w *world) setInputRule(drop bool) {
	table := stack.DefaultTables(w.clock, w.stack.InsecureRNG()).GetTable(stack.FilterID, true)
	if drop {
		table.Rules[table.BuiltinChains[stack.Input]].Target = &stack.DropTarget{NetworkProtocol: ipv6.ProtocolNumber}
	}
	w.stack.IPTables().ForceReplaceTable(stack.FilterID, table, true)
}

func (w *world) read() {
	for i, c := range w.conns {
		headers, payloads := c.DrainAll()
		w.seen.add("conn", i, headers, payloads)
	}
	for i, ep := range w.endpoints {
		w.seen.add("endpoint", i, drain(ep))
	}
}

func (w *world) statistics() []map[string]uint64 {
	nicStats, _ := w.endpoint().Stats().(*ipv6.Stats)
	return []map[string]uint64{counterValues(w.stack.Stats()), counterValues(*nicStats), {"filtered": w.mld().Counters().DatagramsFiltered}}
}

func pick[T any](t *rapid.T, choices ...T) T { return rapid.SampledFrom(choices).Draw(t, "") }

// drawPackets returns a datagram that may be damaged, padded or in fragments.
func drawPackets(t *rapid.T) [][]byte {
	from, to := pick(t, "a", "a", "a", "b", "b", "f", "::", "::1", "H", "::ffff:192.0.2.1"), pick(t, "G", "G", "G", "H", "ff02::1", ourLinkLocal)
	payload := bytes.Repeat([]byte{rapid.Byte().Draw(t, "fill")}, pick(t, 0, 1, 24, 333))
	packet := datagramTo(from, to, pick[uint16](t, port, port, port, 7), payload)
	switch pick(t, "", "", "", "", "", "flip", "cut", "pad", "fragment", "options", "short UDP") {
	case "flip":
		packet[rapid.IntRange(0, min(len(packet), 50)-1).Draw(t, "byte")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
	case "cut":
		packet = packet[:rapid.IntRange(1, len(packet)-1).Draw(t, "length")]
	case "pad":
		packet = append(packet, 1, 2, 3)
	case "fragment":
		if len(payload) > 8 {
			return fragments(from, to, packet)
		}
	case "options":
		packet = ipPacket(from, to, 60, slices.Concat([]byte{17, 0, 1, 4, 7: 0}, packet[40:]))
	case "short UDP":
		packet = ipPacket(from, to, 17, append(packet[40:], 0, 0))
	}
	return [][]byte{packet}
}

// drawTraffic returns a step that gives a world packets, whole or in two pieces.
func drawTraffic(t *rapid.T) func(*world) {
	packets, split := drawPackets(t), pick(t, 0, 0, 20, 44, 60)
	return func(w *world) {
		for _, packet := range packets {
			at := min(split, len(packet))
			pieces, rest := buffer.MakeWithData(packet[:at]), buffer.MakeWithData(packet[at:])
			pieces.Merge(&rest)
			pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: pieces})
			w.InjectInbound(ipv6.ProtocolNumber, pkt)
			pkt.DecRef()
		}
	}
}

func drawConn(t *rapid.T) func(*world) {
	options := mldproto.UDPOptions{Local: at(pick(t, "::", "::", "G", "::%1"), port), Remote: pick(t, netip.AddrPort{}, netip.AddrPort{}, at("a", 4000))}
	group, f, size := ip(pick(t, "G", "G", "H", "ff02::1")), filterOf(pick(t, "EX", "EX b", "IN a")), pick(t, 1<<16, 400)
	return func(w *world) {
		c, err := mldproto.OpenUDP(w.stack, options)
		if w.seen.add("open", err); err == nil {
			w.seen.add(c.SetFilter(nic, group, f), c.SetReadBuffer(size))
			w.conns = append(w.conns, c)
		}
	}
}

// drawChange returns a step that changes who could want a packet.
func drawChange(t *rapid.T) func(*world) {
	on, which := rapid.Bool().Draw(t, "on"), rapid.IntRange(0, 9).Draw(t, "which")
	return pick(t,
		func(w *world) {
			ep, filters := w.unbound()
			filters.SetMulticastAll(on)
			w.seen.add(ep.Bind(tcpip.FullAddress{Port: port}))
			w.endpoints = append(w.endpoints, ep)
		},
		func(w *world) {
			ep, err := w.stack.NewRawEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue), true)
			must(w, err)
			w.endpoints = append(w.endpoints, ep)
		},
		func(w *world) {
			if len(w.endpoints) > 0 {
				w.endpoints[which%len(w.endpoints)].Close()
			}
		},
		func(w *world) {
			if len(w.conns) > 0 {
				w.seen.add(w.conns[which%len(w.conns)].Close())
			}
		},
		func(w *world) {
			if which < 3 {
				w.setInputRule(on)
			}
		},
		func(w *world) { w.seen.add(w.stack.SetNICMulticastForwarding(nic, ipv6.ProtocolNumber, on)) },
		func(w *world) { w.seen.add(w.stack.SetPromiscuousMode(nic, on)) },
		func(w *world) {
			if w.LinkEPCapabilities = 0; on {
				w.LinkEPCapabilities = stack.CapabilityRXChecksumOffload
			}
		},
		(*world).read,
	)
}

func TestDirectDeliveryIsInvisible(t *testing.T) {
	direct := 0
	mldtest.Check(t, func(rt *rapid.T) {
		handleLocal, forwarder := pick(rt, false, false, true), pick(rt, false, false, true)
		var steps []func(*world)
		for range 200 {
			steps = append(steps, pick(rt, drawTraffic, drawTraffic, drawTraffic, drawTraffic, drawTraffic, drawTraffic, drawTraffic, drawTraffic, drawChange)(rt))
		}
		for range 3 {
			steps = slices.Insert(steps, rapid.IntRange(0, 60).Draw(rt, "when"), drawConn(rt))
		}
		play := func(netstacksWay bool) *world {
			// Netstack spreads unicast over a port's sockets by a random key.
			w := &world{host: newHost(t, setup{stack: stack.Options{HandleLocal: handleLocal, SecureRNG: rand.New(rand.NewSource(1))}})}
			w.addAddress(nic, "f")
			w.wait(time.Minute)
			if netstacksWay {
				w.setInputRule(false)
			}
			if forwarder {
				must(t, w.join("G"))
				w.forward(func(ep tcpip.Endpoint) { w.endpoints = append(w.endpoints, ep) })
			}
			for _, step := range steps {
				step(w)
				w.attached += w.mld().Attached()
			}
			w.read()
			return w
		}
		got, want := play(false), play(true)
		for _, w := range []*world{got, want} {
			w.seen.add(w.statistics())
		}
		if diff := gocmp.Diff(want.seen.lines, got.seen.lines); diff != "" {
			rt.Fatalf("netstack's way and the direct one differ:\n%s", diff)
		}
		if got.attached < want.attached {
			direct++
		}
	})
	if t.Logf("%d cases had a group that only direct delivery served for a while", direct); direct == 0 {
		t.Error("the direct way was never taken")
	}
}

func TestDirectDeliveryNeedsNoRecordInNetstack(t *testing.T) {
	h := newHost(t, setup{})
	c, b := h.given("G", "IN a"), make([]byte, 2000)
	packet := datagram("a", "G", make([]byte, 1316))
	for range 3 {
		h.inject(packet)
		n, _, err := c.ReadDatagram(b)
		mldtest.Must(t, err)
		mldtest.Equal(t, "bytes", n, 1316)
	}
	mldtest.Equal(t, "groups in netstack's endpoint", h.mld().Attached(), 0)
}

func BenchmarkReceive(b *testing.B) {
	for name, s := range map[string]setup{"direct": {}, "netstack's way": {udp: udp.NewProtocol}} {
		b.Run(name, func(b *testing.B) {
			s.realClock = true
			h := newHost(b, s)
			c, payload := h.given("G", "IN a"), make([]byte, 1316)
			packet := datagram("a", "G", payload)
			b.ReportAllocs()
			b.ResetTimer()
			for range b.N {
				h.inject(packet)
				if _, _, err := c.ReadDatagram(payload); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func TestAChecksumOfZeroIsACountedDropEvenWhereAllOnesIsDue(t *testing.T) {
	due := datagram("a", "G", header.UDP(datagram("a", "G", []byte{0, 0})[40:])[6:8])
	mldtest.Equal(t, "what the rest sums to", header.UDP(due[40:]).Checksum(), 0)
	for _, netstacksWay := range []bool{false, true} {
		w := &world{host: newHost(t, setup{})}
		if netstacksWay {
			w.setInputRule(false)
		}
		mldtest.Must(t, w.listen().JoinGroup(nic, ip("G")))
		for _, sum := range []uint16{0, 0xffff} {
			header.UDP(due[40:]).SetChecksum(sum)
			w.inject(due)
			mldtest.Equal(t, "checksum errors", w.stack.Stats().UDP.ChecksumErrors.Value(), 1)
		}
		mldtest.Equal(t, "datagrams", w.stack.Stats().UDP.PacketsReceived.Value(), 1)
	}
}
