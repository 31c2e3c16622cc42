package mldproto_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

const treeTick = 250 * time.Millisecond

// The proxies of a tree reflect a group of link scope, and a wider one.
var (
	treeReflected = []string{mDNS, "ff05::c"}
	treeGroups    = slices.Concat(simGroups, treeReflected)
	treeOptions   = mldproto.ProxyOptions{Reflect: []netip.Addr{ip(treeReflected[0]), ip(treeReflected[1])}}
)

// tree is proxies and hosts on shared links. It carries packets once a tick.
type tree struct {
	*rapid.T
	tb       testing.TB
	segments []*segment // the root first
	nodes    []*host
	members  []member
	sides    []treeSide
	sent     int
}

// segment is one link of the tree.
type segment struct {
	parent  *segment
	ends    []*link
	toPeer  bool // it joins a hub to one peer, so the hub holds no election there
	cut     bool // it carries nothing
	carried int  // datagrams
}

// member is the one socket of a node, on one of its NICs.
type member struct {
	*host
	conn    *mldproto.Conn
	nic     tcpip.NICID
	segment *segment
	v1      bool
}

// treeSide is a link of a proxy, with what it takes to add it again.
type treeSide struct {
	*side
	options linkOptions
}

func newTree(tb testing.TB, t *rapid.T) *tree {
	tr := &tree{T: t, tb: tb, segments: []*segment{{}}}
	for range rapid.IntRange(1, 4).Draw(t, "proxies") {
		up := tr.anySegment()
		var down []*segment
		isHub := rapid.IntRange(0, 2).Draw(t, "a hub if 2") == 2
		for range rapid.IntRange(1, 3).Draw(t, "downstream links") {
			down = append(down, &segment{parent: up, toPeer: isHub && rapid.Bool().Draw(t, "a peer")})
		}
		tr.segments = append(tr.segments, down...)
		if tr.addProxy(up, down); rapid.IntRange(0, 3).Draw(t, "a spare proxy if 3") == 3 && !isHub {
			tr.addProxy(up, down)
		}
	}
	for range rapid.IntRange(1, 6).Draw(t, "hosts") {
		s, v1 := tr.setup(), rapid.IntRange(0, 7).Draw(t, "MLDv1 if 7") == 7
		if v1 {
			s.mld.Version = mldproto.MLDv1
		}
		h, on := newHost(tb, s), tr.anySegment()
		tr.nodes, on.ends = append(tr.nodes, h), append(on.ends, h.link)
		h.addAddress(nic, fmt.Sprintf("fe80::%d", len(tr.nodes)))
		tr.members = append(tr.members, member{h, h.listen(), nic, on, v1})
	}
	return tr
}

func (tr *tree) setup() setup { return setup{bare: true, seed: rapid.Int64().Draw(tr.T, "seed")} }

func (tr *tree) anySegment() *segment {
	return tr.segments[rapid.IntRange(0, len(tr.segments)-1).Draw(tr.T, "link")]
}

func (tr *tree) addProxy(up *segment, down []*segment) {
	g := newGateway(tr.tb, tr.setup(), treeOptions)
	tr.nodes = append(tr.nodes, g.host)
	segments := append([]*segment{up}, down...)
	for i, on := range segments {
		options := linkOptions{Upstream: on == up, Reflect: on == up, AlwaysForward: on != up && on.toPeer, NonBlocking: rapid.Bool().Draw(tr.T, "non-blocking")}
		if on != up {
			options.Router = mldproto.RouterOptions{
				QueryInterval: 3 * time.Second, QueryResponseInterval: time.Second, ExplicitTracking: rapid.Bool().Draw(tr.T, "fast leave"),
			}
		}
		id := nic + 1 + tcpip.NICID(i)
		s := &side{link: g.addNIC(id, ""), g: g}
		g.addAddress(id, fmt.Sprintf("fe80::%d", len(tr.nodes)))
		s.rejoin(id, options)
		tr.sides, on.ends = append(tr.sides, treeSide{s, options}), append(on.ends, s.link)
	}
	i := rapid.IntRange(0, len(segments)-1).Draw(tr.T, "the link of the proxy's socket")
	tr.members = append(tr.members, member{g.host, g.listen(), nic + 1 + tcpip.NICID(i), segments[i], false})
}

func (tr *tree) run(d time.Duration) {
	for range d / treeTick {
		for _, h := range tr.nodes {
			h.clock.Advance(treeTick)
		}
		tr.carry()
	}
}

// carry reports whether there was anything to carry.
func (tr *tree) carry() (busy bool) {
	for _, s := range tr.segments {
		for _, from := range s.ends {
			for _, w := range from.take() {
				busy = true
				tr.deliver(s, from, w.packet)
			}
		}
	}
	return busy
}

func (tr *tree) deliver(s *segment, from *link, packet []byte) {
	isData := new(wire.Message).Parse(packet) == wire.NotMLD
	if isData {
		s.carried++
	}
	for _, to := range s.ends {
		if to != from && !s.cut {
			to.inject(packet)
		}
	}
	if isData {
		for _, side := range tr.sides {
			drained(side.ProxyLink)
		}
		return
	}
	for _, h := range tr.nodes {
		h.clock.Advance(0)
	}
}

func (tr *tree) change() {
	m := tr.members[rapid.IntRange(0, len(tr.members)-1).Draw(tr.T, "member")]
	f := rapid.SampledFrom([]string{"IN", "IN", "EX"}).Draw(tr.T, "mode") + " " +
		strings.Join(rapid.SliceOfN(rapid.SampledFrom(simSources[:2]), 0, 2).Draw(tr.T, "sources"), " ")
	if err := m.conn.SetFilter(m.nic, ip(rapid.SampledFrom(treeGroups).Draw(tr.T, "group")), filterOf(f)); err != nil {
		tr.Fatal(err)
	}
	m.clock.Advance(0)
}

// flap takes a link away for a while, in one of three ways.
func (tr *tree) flap() {
	s := tr.sides[rapid.IntRange(0, len(tr.sides)-1).Draw(tr.T, "proxy link")]
	switch rapid.IntRange(0, 2).Draw(tr.T, "kind of flap") {
	case 0:
		s.Remove()
		defer s.rejoin(s.NIC(), s.options)
	case 1:
		must(tr.tb, s.g.stack.DisableNIC(s.NIC()))
		defer func() { must(tr.tb, s.g.stack.EnableNIC(s.NIC())) }()
	default:
		cut := tr.anySegment()
		cut.cut = true
		defer func() { cut.cut = false }()
	}
	tr.change()
	tr.run(time.Duration(rapid.IntRange(0, 40).Draw(tr.T, "ticks away")) * treeTick)
}

func (s *segment) isBehind(other *segment) bool {
	return s != nil && (s == other || s.parent.isBehind(other))
}

// check sends a datagram on a link, and sees where it goes.
func (tr *tree) check(origin *segment, source, group string) {
	var before []uint64
	for _, m := range tr.members {
		before = append(before, m.stack.Stats().UDP.PacketsReceived.Value())
	}
	for _, s := range tr.segments {
		s.carried = 0
	}
	hops := uint8(16)
	if slices.Contains(treeReflected, group) {
		hops = pick[uint8](tr.T, 1, 2, 255)
	}
	tr.sent++ // The same datagram from another place would look like a loop.
	tr.deliver(origin, nil, withHopLimit(hops, datagram(source, group, fmt.Append(nil, tr.sent))))
	for busy := true; busy; {
		busy = tr.carry()
	}

	var asking []*segment
	for i, m := range tr.members {
		f, _ := m.conn.Filter(m.nic, ip(group))
		// An MLDv1 host can only ask for every source.
		if f.Admits(ip(source)) || m.v1 && (f.Mode == mldproto.ModeExclude || len(f.Sources) > 0) {
			asking = append(asking, m.segment)
		}
		if got := m.stack.Stats().UDP.PacketsReceived.Value() - before[i]; got > 1 || (got == 1) != f.Admits(ip(source)) {
			tr.Fatalf("member %d with %v got %d datagrams from %s to %s", i, f, got, source, group)
		}
	}
	for i, s := range tr.segments {
		// All traffic goes towards the root. Any other link has it only for a listener.
		due := origin.isBehind(s) || slices.ContainsFunc(asking, func(on *segment) bool { return on.isBehind(s) })
		if s.carried > 1 || (s.carried == 1) != due {
			tr.Fatalf("link %d carried %d datagrams from %s to %s; one was due: %v", i, s.carried, source, group, due)
		}
	}
}

func TestATreeOfProxiesGivesEachHostWhatItWantsExactlyOnce(t *testing.T) {
	mldtest.Check(t, func(rt *rapid.T) {
		tr := newTree(t, rt)
		defer func() {
			for _, h := range tr.nodes {
				h.stack.Destroy()
			}
		}()
		for range 2 {
			for range rapid.IntRange(1, 12).Draw(rt, "steps") {
				if tr.change(); rapid.IntRange(0, 3).Draw(rt, "a flap if 3") == 3 {
					tr.flap()
				}
				tr.run(time.Duration(rapid.IntRange(0, 4).Draw(rt, "ticks")) * treeTick)
			}
			// At worst, each of four levels waits for a listening interval of 8 s to end.
			tr.run(4 * 8 * time.Second)
			for _, group := range treeGroups {
				for _, source := range simSources[:3] {
					tr.check(tr.anySegment(), source, group)
				}
			}
		}
	})
}
