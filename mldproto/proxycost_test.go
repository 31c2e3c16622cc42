package mldproto_test

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// tells gives the link a Report of one record.
func (s *side) tells(kind wire.RecordType, group addr.Addr, sources []addr.Addr) {
	m := &wire.Message{}
	m.Reset(wire.ReportV2, addr.Unspecified)
	m.Src = mldtest.Peer
	m.AddRecord(kind, group, sources)
	s.inject(m.Append(nil))
}

// discard makes the link drop what it is written, and not keep it.
func (s *side) discard() *side {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.discards, s.packets = true, nil
	return s
}

func allocated(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestAReportCostsWhatItChangesNotWhatTheProxyHolds(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{})
	group := mldtest.Addr("G")
	for i := range 30 {
		g.add("z", linkOptions{}).tells(wire.Allow, group, mldtest.Sources(1024*i, 1024))
	}
	x.tells(wire.Allow, group, mldtest.Sources(1e6, 1000))
	g.pass(time.Minute)
	up.take()

	// One link's list alone takes 16 kB.
	for i, c := range []struct {
		link         *side
		report, want string
	}{{x, "ALLOW(G a)", "ALLOW(G a)"}, {y, "ALLOW(G b)", "ALLOW(G b)"}, {y, "TO_EX(G)", "TO_EX(G)"}} {
		if n := allocated(func() { c.link.hears(c.report) }); n > 12_000 {
			t.Errorf("Report %d allocated %d bytes", i, n)
		}
		up.reports(2*time.Second, c.want)
	}
	if n := allocated(func() { up.Interface().Summary(); x.Router().Summary(); x.Summary() }); n > 1000 {
		t.Errorf("the summaries allocated %d bytes", n)
	}
}

func TestAGroupIsMergedOnceForEachReport(t *testing.T) {
	_, up, x, _ := newTrio(t, plain, linkOptions{})
	ctx, cancel := context.WithCancel(context.Background())
	events := up.Interface().Events(ctx)
	x.inject(message("ALLOW(G a)", func(m *wire.Message) {
		for i := range 1023 {
			m.AddRecord(wire.Allow, mldtest.Addr("G"), mldtest.Sources(i, 1))
		}
	}))
	cancel()
	var sizes []int
	for ev := range events {
		sizes = append(sizes, len(ev.Membership.Filter.Sources))
	}
	mldtest.Equal(t, "the lists that the upstream link was given", sizes, []int{1024})
}

// Each shape fills a group in a way that wastes room.
var wastefulShapes = map[string]func(s *side, group addr.Addr, first int){
	"bare groups": func(s *side, group addr.Addr, _ int) { s.tells(wire.ToExclude, group, nil) },
	"one source":  func(s *side, group addr.Addr, first int) { s.tells(wire.Allow, group, mldtest.Sources(first, 1)) },
	"13 sources":  func(s *side, group addr.Addr, first int) { s.tells(wire.Allow, group, mldtest.Sources(first, 13)) },
	"769 sources": func(s *side, group addr.Addr, first int) { s.tells(wire.Allow, group, mldtest.Sources(first, 769)) },
	"blocked":     func(s *side, group addr.Addr, first int) { s.tells(wire.IsExclude, group, mldtest.Sources(first, 129)) },
	"thinned": func(s *side, group addr.Addr, first int) {
		s.tells(wire.IsExclude, group, mldtest.Sources(first, 100))
		s.tells(wire.IsInclude, group, mldtest.Sources(first, 100))
		s.tells(wire.IsExclude, group, mldtest.Sources(first, 78))
	},
	"being left": func(s *side, group addr.Addr, first int) {
		s.tells(wire.Allow, group, mldtest.Sources(first, 13))
		s.tells(wire.ToInclude, group, nil)
	},
}

// fill joins groups until the budget refuses one.
func (s *side) fill(shape func(*side, addr.Addr, int)) {
	for i := 0; i%16 != 0 || s.Interface().Counters().RouterMemoryLimit == 0; i++ {
		shape(s, mldtest.NthGroup(int(s.NIC())<<20+i), 1024*i)
	}
}

// No time passes as the tables fill, so every Report and Query is still pending too.
func TestTheBudgetBoundsTheHeap(t *testing.T) {
	const budget = 8e6
	for name, shape := range wastefulShapes {
		for _, tracking := range []bool{false, true} {
			if name == "being left" && tracking {
				continue // Such a table never fills, as each leave prunes at once.
			}
			t.Run(fmt.Sprint(name, " ", tracking), func(t *testing.T) {
				g := newGateway(t, setup{}, mldproto.ProxyOptions{MemoryBytes: budget})
				up := g.add("up", linkOptions{Upstream: true}).discard()
				var greedy []*side
				for range 4 {
					greedy = append(greedy, g.add("greedy", linkOptions{Router: mldproto.RouterOptions{ExplicitTracking: tracking}}).discard())
				}
				before := heapInUse()
				for _, s := range greedy {
					s.fill(shape)
				}
				held := heapInUse() - before
				if t.Logf("the tables hold %.2f of the budget", float64(held)/budget); held > budget*27/32 {
					t.Errorf("the tables hold %d bytes", held)
				}

				newcomer := g.add("newcomer", linkOptions{})
				newcomer.hears("ALLOW(G a)")
				up.carries(stream("a", "G"), "newcomer")
				greedy[0].Remove()
				g.pass(10 * time.Minute) // The others' joins run out.
				if left := heapInUse() - before; left > budget/50 {
					t.Errorf("%d bytes are left", left)
				}
			})
		}
	}
}

func TestMemoryThatALinkGivesUpServesAnother(t *testing.T) {
	for name, giveUp := range map[string]func(*side){
		"removed":         func(s *side) { s.Remove() },
		"its NIC removed": func(s *side) { must(t, s.g.stack.RemoveNIC(s.NIC())); s.g.pass(0) },
		"fallen silent":   func(s *side) { s.g.pass(5 * time.Minute) },
	} {
		_, up, x, y := newTrio(t, mldproto.ProxyOptions{MemoryBytes: 8e6}, linkOptions{})
		x.fill(wastefulShapes["bare groups"])
		_, most := x.Router().Summary()
		giveUp(x)
		up.g.pass(time.Minute)
		if _, groups := up.Interface().Summary(); groups != 2 {
			t.Errorf("%s: the upstream link still has %d groups", name, groups)
		}
		y.fill(wastefulShapes["bare groups"])
		if _, groups := y.Router().Summary(); groups < most-5 || most < 4000 {
			t.Errorf("%s: the first link had %d groups, and the next has %d", name, most, groups)
		}
	}
}

func TestSourcesThatAPolicyAddsArePaidFor(t *testing.T) {
	var allow []mldproto.Channels
	for _, source := range mldtest.Sources(0, 1000) {
		allow = append(allow, mldproto.Channels{Source: source.Netip(), Groups: channels("ff05::/16")[0].Groups})
	}
	_, up, x, _ := newTrio(t, mldproto.ProxyOptions{MemoryBytes: 8e6}, linkOptions{Allow: allow})
	for i := range 100 {
		x.tells(wire.ToExclude, mldtest.NthGroup(i), nil)
	}
	if _, groups := up.Interface().Summary(); groups < 10 || groups > 40 || x.Counters().Refused[mldproto.ProxyGroupLimit] == 0 {
		t.Errorf("%d groups are asked for, and the refusals are %v", groups, x.Counters().Refused)
	}

	y := up.g.add("y", linkOptions{Allow: allow})
	for i := range 10 {
		y.tells(wire.ToExclude, mldtest.NthGroup(1000+i), nil)
	}
	last := stream(mldtest.NthSource(0).String(), mldtest.NthGroup(1009).String())
	up.carries(last, "")
	x.Remove()
	y.tells(wire.IsExclude, mldtest.NthGroup(1000), nil)
	up.carries(last, "y")
}

func TestQueriesCannotMakeADownstreamLinkHoldMuch(t *testing.T) {
	g, _, x, _ := newTrio(t, plain, linkOptions{})
	g.pass(time.Minute)
	x.inject(message("Q(ff02::16)", func(m *wire.Message) { m.Sources, m.MaxDelay = mldtest.Sources(0, 80), time.Hour }))
	mldtest.Equal(t, "times that the limit was reached", x.Interface().Counters().QueriedSourceLimit, 1)
}

func TestBlockedLinksHoldNoMoreThanTheQueuesPartOfTheBudget(t *testing.T) {
	const budget = 32e6
	g := newGateway(t, setup{}, mldproto.ProxyOptions{MemoryBytes: budget})
	up := g.add("up", linkOptions{Upstream: true})
	var blocked []*side
	for i := range 4 {
		s := g.add("blocked", linkOptions{})
		s.tells(wire.ToExclude, mldtest.NthGroup(i), nil)
		blocked = append(blocked, s)
	}
	g.pass(time.Minute)
	const sent = 1500
	queued := 0
	for i, s := range blocked {
		s.jam()
		for range sent {
			up.inject(sized("a", mldtest.NthGroup(i).String(), 1400))
		}
	}
	for _, s := range blocked {
		c := s.Counters()
		mldtest.Equal(t, "packets that wait or are counted", c.Queued+int(c.Dropped[mldproto.ProxyQueueFull]), sent)
		queued += c.Queued
	}
	if queued*2048 > budget*2/32 || queued < 200 {
		t.Errorf("%d packets are queued", queued)
	}

	last := blocked[3]
	waiting := last.Counters().Queued
	last.setFault(func() tcpip.Error { return nil }) // Only the write that has begun stays blocked.
	last.Remove()
	if c := last.Counters(); c.Queued > 64 || c.Queued+int(c.Dropped[mldproto.ProxyLinkDown]) != waiting {
		t.Errorf("of %d packets, a removed link has %+v", waiting, c)
	}
}

func TestLinksWithOnePolicyShareIt(t *testing.T) {
	var options linkOptions
	for i := range 2000 {
		options.Allow = append(options.Allow, channels(mldtest.NthGroup(i).String())...)
	}
	g, _, _, _ := newTrio(t, plain, linkOptions{})
	g.add("first", options)
	before := heapInUse()
	for range 10 {
		g.add("peer", options)
	}
	if grown := heapInUse() - before; grown > 10*50_000 {
		t.Errorf("ten links take %d bytes", grown)
	}
}

func TestOneLinkReachesLimitsThatHaveBeenRaised(t *testing.T) {
	_, _, x, _ := newTrio(t, plain, linkOptions{Allow: channels("H"), Router: mldproto.RouterOptions{Limits: mldproto.RouterLimits{MaxSourcesTotal: 1 << 22}}})
	mldtest.Equal(t, "the link may hold what they cost", x.MayHold(256<<22), true)
}

func TestALongListLeavesNothingBehindUpstream(t *testing.T) {
	g, up, _, _ := newTrio(t, plain, linkOptions{})
	up.discard()
	var links []*side
	for range 30 {
		links = append(links, g.add("z", linkOptions{}).discard())
	}
	before := heapInUse()
	for i, s := range links {
		s.tells(wire.Allow, mldtest.Addr("G"), mldtest.Sources(1024*i, 1024))
	}
	up.hears("Q()")
	g.pass(10 * time.Minute)
	if left := heapInUse() - before; left > 200_000 {
		t.Errorf("%d bytes are left", left)
	}
}
