package mldproto_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/link/ethernet"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

const mDNS = "ff02::fb"

var reflectMDNS = mldproto.ProxyOptions{Reflect: []netip.Addr{ip(mDNS)}}

// gets checks the bytes of the packets but MLD's that the link has had.
func (s *side) gets(want ...[]byte) {
	s.g.Helper()
	drained(s.g.proxy.Links()...)
	var got [][]byte
	for _, w := range s.takeData() {
		got = append(got, w.packet)
	}
	mldtest.Equal(s.g, "packets on "+s.name, got, want)
}

func TestAnyPacketIsForwardedAsItIsButForItsHopLimit(t *testing.T) {
	for name, options := range map[string]linkOptions{"queued": {}, "written at once": {NonBlocking: true}} {
		t.Run(name, func(t *testing.T) {
			_, up, x, _ := newTrio(t, plain, options)
			x.hears("TO_EX(G)")
			packets := append(fragments("a", "G", stream("a", "G")), stream("a", "G"), ping("a", "G"),
				ipPacket("a", "G", 253, []byte("experiment")), ipPacket("a", "G", 59, nil),
				ipPacket("a", "G", 0, []byte{59, 0, 1, 4, 0, 0, 0, 0}))
			size := 0
			for _, packet := range packets {
				up.inject(append(withHopLimit(2, packet), "trailer"...))
				x.gets(withHopLimit(1, packet))
				size += len(packet)
			}
			c := x.Counters()
			mldtest.Equal(t, "received, forwarded and bytes", []uint64{up.Counters().Received, c.Forwarded, c.ForwardedBytes}, []uint64{7, 7, uint64(size)})
		})
	}
}

func TestPacketsThatAreNotFitAreDroppedAndShown(t *testing.T) {
	good := stream("a", "G")
	for name, c := range map[string]struct {
		packet []byte
		reason mldproto.ProxyReason
	}{
		"hop limit 1":        {withHopLimit(1, good), mldproto.ProxyHopLimit},
		"hop limit 0":        {withHopLimit(0, good), mldproto.ProxyHopLimit},
		"link-local source":  {stream("fe80::a", "G"), mldproto.ProxySource},
		"unspecified source": {stream("::", "G"), mldproto.ProxySource},
		"loopback source":    {stream("::1", "G"), mldproto.ProxySource},
		"multicast source":   {stream("H", "G"), mldproto.ProxySource},
		"IPv4-mapped source": {stream("::ffff:192.0.2.1", "G"), mldproto.ProxySource},
		"cut short":          {good[:len(good)-1], mldproto.ProxyMalformed},
		"not IPv6":           {patch(slices.Clone(good), 0, 0x40), mldproto.ProxyMalformed},
		"options cut short":  {withHopLimit(8, ipPacket("a", "G", 60, []byte{17, 1, 1, 4, 0, 0, 0, 0})), mldproto.ProxyMalformed},
	} {
		t.Run(name, func(t *testing.T) {
			_, up, x, _ := newTrio(t, plain, linkOptions{})
			x.hears("TO_EX(G)")
			up.carries(c.packet, "")
			up.drops(counts{c.reason: 1})
			mldtest.Equal(t, "last drop", up.Snapshot().LastDrop, &mldproto.ProxyDrop{Source: netip.AddrFrom16([16]byte(c.packet[8:])), Group: ip("G"), Reason: c.reason})
		})
	}
}

func TestScopesBelowThreeAndMLDItselfAreNeverForwarded(t *testing.T) {
	_, _, x, y := newTrio(t, plain, linkOptions{})
	y.hears("TO_EX(G) TO_EX(ff03::7) TO_EX(ff02::7) TO_EX(ff01::7) TO_EX(ff00::7)")
	for _, group := range []string{"ff00::7", "ff01::7", "ff02::7", "ff12::7"} {
		x.carries(stream("a", group), "")
	}
	x.carries(stream("a", "ff03::7"), "up y")
	x.hears("Report1(G)")
	x.inject(withHopLimit(8, message("Report1(G)", from("a"))))
	mldtest.Equal(t, "packets taken up for forwarding", x.Counters().Received, 1)
}

// addEthernet adds a link whose packets have an Ethernet header.
func (g *gateway) addEthernet(id tcpip.NICID, mac tcpip.LinkAddress, options linkOptions) *link {
	l := &link{Endpoint: channel.New(0, 1514, mac), clock: g.clock}
	must(g, g.stack.CreateNIC(id, ethernet.New(l)))
	g.addAddress(id, ourLinkLocal)
	_, err := g.proxy.AddLink(id, options)
	mldtest.Must(g, err)
	g.pass(2 * time.Second)
	l.take()
	return l
}

const (
	neighbourMAC = "\x02\x00\x00\x00\x00\x0a"
	groupMAC     = "\x33\x33\x00\x00\x00\x07"
)

func framed(to, from string, packet []byte) []byte {
	return append([]byte(to+from+"\x86\xdd"), packet...)
}

func TestLinksWithAndWithoutAHeaderWorkOnEitherSide(t *testing.T) {
	static := linkOptions{Static: []mldproto.Membership{membership("G", "EX")}}
	for name, options := range map[string][2]linkOptions{"Ethernet upstream": {{Upstream: true}, static}, "tunnel upstream": {static, {Upstream: true}}} {
		t.Run(name, func(t *testing.T) {
			g := newGateway(t, setup{}, plain)
			first, tunnel := g.addEthernet(10, ourMAC, options[0]), g.add("tunnel", options[1])
			second := g.addEthernet(11, neighbourMAC, static)
			in, out := stream("a", "G"), withHopLimit(7, stream("a", "G"))
			first.take()

			tunnel.inject(in)
			drained(g.proxy.Links()...)
			for mac, l := range map[string]*link{ourMAC: first, neighbourMAC: second} {
				frames := l.take()
				mldtest.Equal(t, "frames", len(frames), 1)
				mldtest.Equal(t, "frame", frames[0].packet, framed(groupMAC, mac, out))
			}
			first.inject(framed(groupMAC, neighbourMAC, in))
			tunnel.gets(out)
		})
	}
}

func TestAPacketInPiecesOrInALargeBufferIsForwardedWhole(t *testing.T) {
	_, up, x, _ := newTrio(t, plain, linkOptions{})
	x.hears("TO_EX(G)")
	packet := stream("a", "G")
	for _, cut := range []int{10, 40, 70, len(packet)} {
		first := buffer.NewView(1 << 16)
		_, _ = first.Write(packet[:cut])
		pieces, rest := buffer.MakeWithView(first), buffer.MakeWithData(packet[cut:])
		pieces.Merge(&rest)
		pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: pieces})
		up.InjectInbound(header.IPv6ProtocolNumber, pkt)
		pkt.DecRef()
		x.gets(withHopLimit(7, packet))
	}
}

func TestAnOwnDatagramGetsTheChecksumThatWasLeftToItsLink(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	x.LinkEPCapabilities = stack.CapabilityTXChecksumOffload
	g.addAddress(x.NIC(), "a")
	conn, err := mldproto.ListenUDP(g.stack, 4000)
	mldtest.Must(t, err)
	mldtest.Must(t, conn.SetMulticastInterface(x.NIC()))
	mldtest.Must(t, conn.SetMulticastHopLimit(8))
	_, err = conn.WriteTo([]byte("hello"), udpAddr("G", ""))
	mldtest.Must(t, err)
	up.gets(withHopLimit(7, datagram("a", "G", []byte("hello"))))
}

func TestAForwardedDatagramGetsTheChecksumThatItsLinkLeftOut(t *testing.T) {
	_, up, x, y := newTrio(t, plain, linkOptions{})
	x.LinkEPCapabilities = stack.CapabilityRXChecksumOffload | stack.CapabilityTXChecksumOffload
	without := stream("a", "G")
	header.UDP(without[header.IPv6MinimumSize:]).SetChecksum(0)
	x.inject(without)
	y.inject(without) // This link vouches for nothing.
	up.gets(withHopLimit(7, stream("a", "G")), withHopLimit(7, without))
}

func TestANarrowLinkDrawsPacketTooBigAndTheOthersAreServed(t *testing.T) {
	g := newGateway(t, setup{}, plain)
	up, x, y := g.addEthernet(10, ourMAC, linkOptions{Upstream: true}), g.add("x", linkOptions{}), g.add("y", linkOptions{})
	g.addAddress(10, "2001:db8:1::5")
	x.SetMTU(1300)
	x.hears("TO_EX(G)")
	y.hears("TO_EX(G)")
	g.pass(2 * time.Second)
	up.take()
	send := func(packet []byte, want string) []written {
		up.inject(framed(groupMAC, neighbourMAC, packet))
		mldtest.Equal(t, "links", g.reached(), want)
		return up.take()
	}
	big := sized("a", "G", 1301)
	mldtest.Equal(t, "errors for a packet that fits", len(send(sized("a", "G", 1300), "x y")), 0)
	mldtest.Equal(t, "errors for an error", len(send(withHopLimit(8, icmpPacket("a", "G", append([]byte{1}, make([]byte, 1300)...))), "y")), 0)

	body := slices.Concat([]byte{2, 0, 0, 0, 0, 0, 1300 >> 8, 1300 & 0xff}, withHopLimit(7, big)[:1232])
	mldtest.Equal(t, "the error", send(big, "y")[0].packet, framed(neighbourMAC, ourMAC, withHopLimit(64, icmpPacket("2001:db8:1::5", "a", body))))
	errors := 1
	for range 100 {
		errors += len(send(big, "y"))
	}
	mldtest.Equal(t, "errors at once", errors, 10)
	for range 100 {
		g.pass(10 * time.Millisecond)
		errors += len(send(big, "y"))
	}
	mldtest.Equal(t, "errors after a second", errors, 20)
	mldtest.Equal(t, "errors counted", g.proxy.Links()[2].Counters().TooBigSent, 20)
	x.drops(counts{mldproto.ProxyTooBig: 202})
}

func TestPacketTooBigBorrowsAGlobalAddressFromTheNarrowLink(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{NonBlocking: true})
	up.SetMTU(1280)
	source := func() tcpip.Address {
		x.inject(sized("a", "G", 1400))
		drained(up.ProxyLink)
		return header.IPv6(x.takeData()[0].packet).SourceAddress()
	}
	mldtest.Equal(t, "source with no global address", source().String(), ourLinkLocal)
	g.addAddress(up.NIC(), "2001:db8:1::5")
	mldtest.Equal(t, "source", source().String(), "2001:db8:1::5")
}

func TestAReflectedGroupIsCopiedUnchangedBetweenTheDownstreamLinksThatJoined(t *testing.T) {
	g, up, x, y := newTrio(t, reflectMDNS, linkOptions{Allow: channels("G"), MaxGroups: 1})
	z := g.add("z", linkOptions{Deny: channels(mDNS)})
	g.add("idle", linkOptions{})
	for _, s := range []*side{x, y, z} {
		s.hears("TO_EX(G) TO_EX(ff02::fb) TO_EX(ff02::fc)")
	}
	up.reports(2*time.Second, "TO_EX(G)")
	for _, hops := range []uint8{1, 255} {
		packet := withHopLimit(hops, stream("fe80::b", mDNS))
		y.inject(packet)
		x.gets(packet)
		x.carries(withHopLimit(hops, stream("fe80::a", mDNS)), "y")
		z.carries(withHopLimit(hops, stream("fe80::c", mDNS)), "")
		up.carries(withHopLimit(hops, stream("fe80::d", mDNS)), "")
	}
	x.carries(stream("fe80::a", "ff02::fc"), "")
	y.hears("Q()")
	y.carries(stream("fe80::b", mDNS), "") // Two proxies would otherwise reflect each other's copies for ever.
}

func TestNeighborDiscoveryAndMLDAreNeverReflected(t *testing.T) {
	_, _, x, y := newTrio(t, reflectMDNS, linkOptions{})
	y.hears("TO_EX(ff02::fb)")
	y.take()
	for _, kind := range []byte{130, 131, 132, 133, 134, 135, 136, 137, 143} {
		message := append([]byte{kind}, make([]byte, 31)...)
		for _, packet := range [][]byte{
			ipPacket("fe80::a", mDNS, 58, message),
			ipPacket("fe80::a", mDNS, 60, slices.Concat([]byte{43, 7: 0}, []byte{51, 7: 0}, []byte{58, 1, 11: 0}, message)),
			ipPacket("fe80::a", mDNS, 44, slices.Concat([]byte{58, 0, 0, 1, 7: 0}, message)),
			ipPacket("fe80::a", mDNS, 44, []byte{60, 0, 0, 1, 7: 0, 58, 15: 0}), // The message is in the next fragment.
		} {
			x.inject(packet)
		}
	}
	x.carries(ping("fe80::a", mDNS), "y")
	mldtest.Equal(t, "other packets", len(y.take()), 0)

	for _, group := range []string{"ff02::1", "ff02::2", "ff02::16", "ff02::1:ff00:5", "ff01::fb", "fe80::1"} {
		wantError(t, "reflecting "+group, mldproto.ProxyOptions{Reflect: []netip.Addr{ip(group)}}.Validate(), mldproto.ErrBadAddress)
	}
}

func TestWhatAHairpinLinkHandsBackGoesNoFurther(t *testing.T) {
	g, up, x, y := newTrio(t, reflectMDNS, linkOptions{})
	g.pass(time.Minute)
	for _, s := range []*side{x, y} {
		s.hears("TO_EX(G) TO_EX(ff02::fb)")
		s.inject(s.take()[0].packet) // Our own message shows what kind of link it is.
	}
	for _, c := range []struct {
		from   *side
		packet []byte
	}{{up, stream("a", "G")}, {y, stream("fe80::a", mDNS)}} {
		c.from.inject(c.packet)
		c.from.inject(c.packet)
		drained(g.proxy.Links()...)
		y.takeData()
		for _, w := range x.takeData() {
			x.carries(w.packet, "")
		}
	}
	x.drops(counts{mldproto.ProxyLooped: 4})
	x.carries(stream("b", "G"), "up y")
}

func FuzzProxy(f *testing.F) {
	for _, packet := range append(fragments("a", "G", stream("a", "G")), sized("a", "G", 1400), stream("fe80::a", mDNS), ping("a", "G")) {
		f.Add(packet)
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		_, _, x, y := newTrio(t, reflectMDNS, linkOptions{})
		y.SetMTU(1280)
		y.hears("TO_EX(G) TO_EX(ff02::fb)")
		x.inject(packet)
		drained(x.ProxyLink, y.ProxyLink)
		for _, w := range y.takeData() {
			if !header.IPv6(w.packet).IsValid(len(w.packet)) || !bytes.HasPrefix(packet, withHopLimit(packet[7], w.packet)) {
				t.Fatalf("forwarded % x", w.packet)
			}
		}
	})
}
