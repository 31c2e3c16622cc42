package mldproto_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

// mesh is proxies that forward two groups to all their links, whoever else does.
type mesh struct {
	lans     [4][]*side
	gateways []*gateway
}

func (m *mesh) add(t testing.TB, lans []int) {
	g := newGateway(t, setup{}, reflectMDNS)
	m.gateways = append(m.gateways, g)
	for i, lan := range lans {
		id := nic + 1 + tcpip.NICID(i)
		s := &side{link: g.addNIC(id, tcpip.LinkAddress([]byte{2, 0, 0, 0, byte(len(m.gateways)), byte(i)})), g: g}
		s.rejoin(id, linkOptions{NonBlocking: true, AlwaysForward: true, Static: []mldproto.Membership{membership("G", "EX"), membership(mDNS, "EX")}})
		m.lans[lan] = append(m.lans[lan], s)
	}
}

// carry returns how many copies the proxies send, up to a limit.
func (m *mesh) carry(limit int) (copies int) {
	for before := -1; copies > before && copies < limit; {
		before = copies
		for _, lan := range m.lans {
			for _, from := range lan {
				for _, w := range from.takeData() {
					copies++
					for _, to := range lan {
						if to != from {
							to.injectFrom(from.LinkAddress(), w.packet)
						}
					}
				}
			}
		}
	}
	return copies
}

func TestNoMeshOfProxiesMakesAStorm(t *testing.T) {
	mldtest.Check(t, func(rt *rapid.T) {
		var m mesh
		for range rapid.IntRange(2, 5).Draw(rt, "proxies") {
			m.add(t, rapid.SliceOfN(rapid.IntRange(0, 3), 2, 3).Draw(rt, "its LANs"))
			defer m.gateways[len(m.gateways)-1].stack.Destroy()
		}
		for _, packet := range [][]byte{stream("fe80::a", mDNS), withHopLimit(255, stream("a", "G"))} {
			for _, s := range m.lans[0] {
				s.injectFrom("\x02\x00\x00\x00\x09\x09", packet)
			}
			if copies := m.carry(200); copies >= 200 {
				rt.Fatalf("one packet has made %d and more", copies)
			}
		}
	})
}

func TestASendersRepeatsAreNoLoopEvenAfterItHasMoved(t *testing.T) {
	for _, group := range []string{"G", mDNS} {
		g, _, x, y := newTrio(t, reflectMDNS, linkOptions{})
		z := g.add("z", linkOptions{})
		z.hears(fmt.Sprintf("TO_EX(%s)", group))
		arrives := func(from *side, hops uint8) bool {
			from.inject(withHopLimit(hops, stream("a", group)))
			return strings.Contains(g.reached(), "z")
		}
		for _, hops := range []uint8{9, 9, 8, 9} {
			mldtest.Equal(t, "a repeat arrives", arrives(x, hops), true)
		}
		for range 2 {
			mldtest.Equal(t, "it arrives by a second way", arrives(y, 7), false)
		}
		y.drops(counts{mldproto.ProxyLooped: 2})
		g.pass(10 * time.Second)
		arrived := 0
		for range 8 {
			if arrives(y, 7) {
				arrived++
			}
		}
		mldtest.Equal(t, "late repeats by that way", arrived, map[string]int{"G": 8, mDNS: 6}[group])
		g.pass(3 * time.Minute)
		mldtest.Equal(t, "it arrives by that way in the end", arrives(y, 7), true)
	}
}

func TestAReflectedPacketThatIsLongOnItsWayRoundIsStopped(t *testing.T) {
	g, _, x, y := newTrio(t, reflectMDNS, linkOptions{NonBlocking: true, Static: []mldproto.Membership{membership(mDNS, "EX")}})
	z := g.add("z", linkOptions{})
	for i := range 30_000 {
		y.inject(datagram("fe80::a", mDNS, fmt.Append(nil, i)))
	}
	g.pass(89 * time.Second)
	x.takeData()
	z.carries(datagram("fe80::a", mDNS, []byte("0")), "")
}

func TestReflectedPacketsAreRememberedInBoundedMemory(t *testing.T) {
	_, _, x, _ := newTrio(t, reflectMDNS, linkOptions{})
	before := heapInUse()
	for i := range 400_000 {
		x.inject(datagram("fe80::a", mDNS, fmt.Append(nil, i)))
	}
	if grown := heapInUse() - before; grown > 4<<20 {
		t.Errorf("they take %d bytes", grown)
	}
}

// injectFrom delivers a packet in a frame.
func (l *link) injectFrom(mac tcpip.LinkAddress, packet []byte) {
	eth := make(header.Ethernet, header.EthernetMinimumSize)
	eth.Encode(&header.EthernetFields{SrcAddr: mac, Type: header.IPv6ProtocolNumber})
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(append(eth, packet...))})
	defer pkt.DecRef()
	pkt.LinkHeader().Consume(len(eth))
	l.InjectInbound(header.IPv6ProtocolNumber, pkt)
}
