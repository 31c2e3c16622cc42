package mldproto_test

import (
	"encoding/binary"
	"slices"
	"sync"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// returns fails the test if work, which stands for a link's reader, waits for good.
func returns(t testing.TB, what string, work func()) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	select {
	case <-done:
	case <-time.After(30 * time.Second):
		t.Fatalf("%s does not return", what)
	}
}

// occupy has the link's node stop in the middle of its next change, with its lock held.
func (s *side) occupy() (busy <-chan struct{}, release func()) {
	entered, released := make(chan struct{}), make(chan struct{})
	enter := sync.OnceFunc(func() { close(entered) })
	s.OnEvent(func(ev mldproto.Event) {
		if ev.Kind == mldproto.EventGroup {
			enter()
			<-released
		}
	})
	release = sync.OnceFunc(func() { close(released) })
	s.g.Cleanup(release)
	return entered, release
}

func TestNoReaderWaitsWhileTheUpstreamNodeWorksForAnotherLink(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{})
	busy, release := up.occupy()
	var first sync.WaitGroup
	first.Add(1)
	go func() { defer first.Done(); y.hears("TO_EX(H)") }()
	<-busy

	returns(t, "a join", func() { x.hears("ALLOW(G a)") })
	returns(t, "a Query from upstream", func() { up.hears("Q(H)", "Q(H)") })
	returns(t, "a packet", func() { up.inject(stream("a", "G")) })
	drained(x.ProxyLink)
	mldtest.Equal(t, "packets", len(x.takeData()), 1)

	release()
	first.Wait()
	drained(up.ProxyLink)
	mldtest.Equal(t, "Queries heard", up.Interface().Counters().QueriesReceived, 2)
	g.pass(0)
	up.reports(2*time.Second, "ALLOW(G a)", "TO_EX(H)")
}

func TestALinkThatOutrunsTheUpstreamNodeWaitsForIt(t *testing.T) {
	_, up, x, y := newTrio(t, plain, linkOptions{})
	busy, release := up.occupy()
	var readers sync.WaitGroup
	readers.Add(2)
	go func() { defer readers.Done(); y.hears("TO_EX(H)") }()
	<-busy
	go func() {
		defer readers.Done()
		for i := range 2000 {
			x.tells(wire.ToExclude, mldtest.NthGroup(i), nil)
		}
	}()
	groups := func() int { _, n := x.Router().Summary(); return n }
	eventually(t, "the link has a backlog", func() bool { return groups() > 250 })
	time.Sleep(200 * time.Millisecond)
	if n := groups(); n > 300 {
		t.Errorf("the link has gone on to %d groups", n)
	}
	release()
	readers.Wait()
	up.g.pass(0)
	if _, n := up.Interface().Summary(); n != 2003 {
		t.Errorf("the upstream link has %d groups", n)
	}
}

func TestRemovingANICLeavesItsTableForLater(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{})
	y.hears("TO_EX(G)")
	x.hears("TO_EX(G)")
	for i := range 1000 {
		x.tells(wire.ToExclude, mldtest.NthGroup(i), nil)
	}
	_, release := up.occupy()
	// Netstack holds a lock meanwhile, which it needs for each packet that it handles.
	returns(t, "RemoveNIC", func() { must(t, g.stack.RemoveNIC(x.NIC())) })
	up.carries(stream("a", "G"), "y")
	x.drops(counts{})
	release()
	g.pass(time.Minute)
	mldtest.Equal(t, "groups upstream", up.Interface().Snapshot().Groups, []mldproto.Membership{membership("ff02::1", "EX"), membership(ourSolicited, "EX"), membership("G", "EX")})
}

func TestAReaderDoesNotWaitToAnswerOnALinkThatBlocks(t *testing.T) {
	large := icmpPacket("fe80::1", ourLinkLocal, append([]byte{128, 0, 0, 0, 0, 1, 0, 1}, make([]byte, 2000)...))
	for name, question := range map[string][]byte{
		"a ping":              ping("fe80::1", ourLinkLocal),
		"a ping to all":       ping("fe80::1", "ff02::1"),
		"a ping past the MTU": large,
		"a closed port":       datagramTo("fe80::1", ourLinkLocal, 9, nil),
	} {
		t.Run(name, func(t *testing.T) {
			_, up, x, _ := newTrio(t, plain, linkOptions{})
			x.hears("TO_EX(G)")
			release := up.jam()
			returns(t, name, func() { up.inject(question); up.inject(stream("a", "G")) })
			drained(x.ProxyLink)
			mldtest.Equal(t, "packets", len(x.takeData()), 1)
			release()
			if drained(up.ProxyLink); len(up.takeData()) == 0 {
				t.Error("the answer never left")
			}
		})
	}
}

func TestAnswersThatCannotLeaveAreBoundedAndGoWithTheLink(t *testing.T) {
	_, _, x, _ := newTrio(t, plain, linkOptions{})
	x.jam()
	for range 5000 {
		x.inject(ping("fe80::1", ourLinkLocal))
	}
	if c := x.Counters(); c.Queued > 2000 || c.Queued+int(c.Dropped[mldproto.ProxyQueueFull]) != 5000 {
		t.Errorf("the counters are %+v", c)
	}
	x.setFault(nil)
	if x.Remove(); x.Counters().Queued > 64 {
		t.Errorf("a removed link holds %d answers", x.Counters().Queued)
	}
}

func TestABurstPassesBesideBlockedAndIdleLinks(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	x.hears("TO_EX(G)")
	for id := tcpip.NICID(1000); id < 2000; id++ {
		g.addNIC(id, "")
		_, err := g.proxy.AddLink(id, linkOptions{})
		mldtest.Must(t, err)
	}
	var blocked []*side
	for i := range 17 {
		blocked = append(blocked, g.add("blocked", linkOptions{}))
		blocked[i].tells(wire.ToExclude, mldtest.NthGroup(i), nil)
	}
	for i, s := range blocked {
		s.jam()
		for packet := sized("a", mldtest.NthGroup(i).String(), 1364); s.Counters().Dropped[mldproto.ProxyQueueFull] == 0; {
			for range 100 {
				up.inject(packet)
			}
		}
	}
	release := x.jam() // So the whole burst has to wait in its queue.
	for range 200 {
		up.inject(sized("a", "G", 1364))
	}
	release()
	drained(x.ProxyLink)
	mldtest.Equal(t, "packets", len(x.takeData()), 200)
}

// misbehave does one random thing on a link, as a reader of its own would.
func misbehave(t *rapid.T, s, up *side, blocked bool) func() {
	n, own := rapid.IntRange(1, 300).Draw(t, "size"), mldtest.NthGroup(int(s.NIC())<<20)
	group := pick(t, mldtest.Addr("SSM"), mldtest.Addr("G"), own)
	kind := pick(t, wire.IsInclude, wire.IsExclude, wire.ToInclude, wire.ToExclude, wire.Allow, wire.Block)
	repeat := func(times int, f func(int)) func() {
		return func() {
			for i := range times {
				f(i)
			}
		}
	}
	return pick(t,
		func() { s.tells(kind, group, append(mldtest.Sources(0, n), mldtest.Addr("a"))) },
		func() { s.tells(kind, group, nil) },
		func() { s.hears("Report1(SSM)", "Done(G)", "Q()") },
		repeat(n/20, func(i int) { s.tells(wire.Allow, mldtest.NthGroup(int(s.NIC())<<20+n<<8+i), mldtest.Sources(0, 1024)) }),
		repeat(n, func(int) { s.inject(ping("fe80::1", ourLinkLocal)) }),
		repeat(n, func(int) { s.tells(wire.IsExclude, own, nil); up.inject(sized("b", own.String(), 1400)) }),
		func() {
			if !blocked { // That would only have the test wait a second for the leaves.
				_ = s.g.stack.RemoveNIC(s.NIC()) // It may be gone already.
			}
		},
	)
}

func misbehaveAtOnce(t *rapid.T, links []*side, up *side, blocked map[*side]bool) *sync.WaitGroup {
	busy := new(sync.WaitGroup)
	for _, s := range links {
		deed := misbehave(t, s, up, blocked[s])
		busy.Add(1)
		go func() { defer busy.Done(); deed() }()
	}
	return busy
}

func TestAWellBehavedLinkGetsEveryDatagramOnceWhateverTheOthersDo(t *testing.T) {
	const budget, perStep = 8e6, 10
	mldtest.Check(t, func(rt *rapid.T) {
		before := heapInUse()
		g := newGateway(t, setup{realClock: true}, mldproto.ProxyOptions{MemoryBytes: budget})
		defer g.stack.Destroy()
		up, good := g.add("up", linkOptions{Upstream: true}).discard(), g.add("good", linkOptions{})
		var others []*side
		blocked := map[*side]bool{}
		for range rapid.IntRange(1, 6).Draw(rt, "other links") {
			s := g.add("other", linkOptions{Router: mldproto.RouterOptions{ExplicitTracking: pick(rt, false, true)}}).discard()
			switch others = append(others, s); pick(rt, "alive", "dead", "blocked") {
			case "dead":
				s.setFault(failWith(&tcpip.ErrClosedForSend{}))
			case "blocked":
				blocked[s] = true
				defer s.jam()()
			}
		}

		group, sent := pick(rt, "G", "SSM"), uint32(0)
		for step, joinAt := 0, rapid.IntRange(0, 3).Draw(rt, "the step of the join"); step < 5; step++ {
			busy := misbehaveAtOnce(rt, others, up, blocked)
			if step == joinAt {
				good.hears("ALLOW(" + group + " a)")
			}
			for ; step >= joinAt && sent < perStep*uint32(step-joinAt+1); sent++ {
				up.inject(withHopLimit(8, datagram("a", group, binary.BigEndian.AppendUint32(nil, sent))))
			}
			drained(good.ProxyLink)
			busy.Wait()
		}

		got := good.takeData()
		for i, w := range got {
			if n := binary.BigEndian.Uint32(w.packet[header.IPv6MinimumSize+header.UDPMinimumSize:]); n != uint32(i) {
				rt.Fatalf("datagram %d came in place %d", n, i)
			}
		}
		eventually(t, "the channel is asked for", func() bool {
			f := up.asks(group)
			return f.Admits(ip("a")) && (group == "G" || slices.Contains(f.Sources, ip("a")))
		})
		if held := heapInUse() - before; len(got) != int(sent) || held > budget {
			rt.Fatalf("%d of %d datagrams came, and the proxy holds %d bytes", len(got), sent, held)
		}
	})
}

func TestMessagesThatWaitForTheUpstreamNodeGoWithTheLink(t *testing.T) {
	_, up, _, _ := newTrio(t, plain, linkOptions{})
	up.Remove()
	up.Postpone(mldtest.Message("Q()").Append(nil))
	up.drops(counts{mldproto.ProxyLinkDown: 1})
}
