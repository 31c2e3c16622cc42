package mldproto_test

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

// jam has writes to the link block until the test ends or release is called.
func (s *side) jam() (release func()) {
	_, release = (&host{TB: s.g.TB, link: s.link}).block()
	return release
}

func TestALinkThatComesOrGoesChangesOnlyItsOwnState(t *testing.T) {
	for name, remove := range map[string]func(*side){
		"removed":            func(s *side) { s.Remove() },
		"its NIC removed":    func(s *side) { must(t, s.g.stack.RemoveNIC(s.NIC())) },
		"its router stopped": func(s *side) { s.Router().Stop() },
	} {
		t.Run(name, func(t *testing.T) {
			g, up, x, _ := newTrio(t, plain, linkOptions{})
			x.hears("TO_EX(G)")
			up.reports(2*time.Second, "TO_EX(G)")
			for range 2 {
				z := g.add("z", linkOptions{Static: []mldproto.Membership{membership("SSM", "IN a")}})
				z.hears("TO_EX(G) TO_EX(H)")
				up.reports(2*time.Second, "ALLOW(SSM a)", "TO_EX(H)")
				up.carries(stream("a", "G"), "x z")
				remove(z)
				z.Remove() // A second time does no harm.
				up.carries(stream("a", "G"), "x")
				up.reports(2*time.Second, "BLOCK(SSM a)", "TO_IN(H)")
				mldtest.Equal(t, "links", len(g.proxy.Links()), 3)
				mldtest.Equal(t, "snapshot", z.Snapshot(), mldproto.ProxyLinkSnapshot{})
			}
		})
	}
}

func TestADisabledLinkIsServedAgainWhenItComesBack(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{})
	x.hears("TO_EX(G)")
	y.hears("TO_EX(G)")
	must(t, g.stack.DisableNIC(x.NIC()))
	up.carries(stream("a", "G"), "y")
	must(t, g.stack.EnableNIC(x.NIC()))
	up.carries(stream("a", "G"), "x y")

	must(t, g.stack.DisableNIC(up.NIC()))
	x.carries(stream("a", "G"), "y")
	up.drops(counts{mldproto.ProxyLinkDown: 1})
	up.take()
	must(t, g.stack.EnableNIC(up.NIC()))
	up.reports(2*time.Second, "TO_EX(G)", "TO_EX("+ourSolicited+")")
}

func TestTheUpstreamLinkIsOptionalAndCanBeReplaced(t *testing.T) {
	g := newGateway(t, setup{}, plain)
	spare := g.add("spare", linkOptions{Upstream: true})
	spare.Remove()
	x, y := g.add("x", linkOptions{}), g.add("y", linkOptions{})
	x.hears("ALLOW(G a)")
	y.carries(stream("a", "G"), "x")

	spare.rejoin(spare.NIC(), linkOptions{Upstream: true})
	spare.reports(2*time.Second, "ALLOW(G a)")
	y.carries(stream("a", "G"), "spare x")
	_, err := g.proxy.AddLink(nic, linkOptions{Upstream: true})
	wantError(t, "a second upstream link", err, mldproto.ErrUpstreamTaken)
	spare.Remove()
	mldtest.Equal(t, "leaves that are out", recordsIn(g.decode(g.clock.NowMonotonic(), spare.take()))[0], "BLOCK(G a)")

	spare.rejoin(spare.NIC(), linkOptions{Upstream: true})
	must(t, g.stack.RemoveNIC(spare.NIC()))
	y.carries(stream("a", "G"), "x")
	g.add("up", linkOptions{Upstream: true}).carries(stream("a", "G"), "x")
}

func TestANICThatIsInUseCannotBeAdded(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	for _, id := range []tcpip.NICID{up.NIC(), x.NIC()} {
		if _, err := g.proxy.AddLink(id, linkOptions{}); err == nil {
			t.Errorf("NIC %d was added twice", id)
		}
	}
	_, err := g.proxy.AddLink(99, linkOptions{})
	wantError(t, "an unknown NIC", err, mldproto.ErrUnknownNIC)
	up.Remove()
	g.startRouter(mldproto.RouterOptions{})
	for _, upstream := range []bool{false, true} {
		_, err = g.proxy.AddLink(nic, linkOptions{Upstream: upstream})
		wantError(t, "a NIC with a router", err, mldproto.ErrRouterRunning)
	}
}

func TestClosingAProxySendsTheLeaves(t *testing.T) {
	for name, stop := range map[string]func(*gateway){
		"the proxy": func(g *gateway) { mldtest.Must(t, g.proxy.Close()) },
		"its stack": func(g *gateway) { g.stack.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			g, up, x, _ := newTrio(t, plain, linkOptions{})
			x.hears("TO_EX(G) ALLOW(H a)")
			up.reports(2*time.Second, "ALLOW(H a)", "TO_EX(G)")
			stop(g)
			for s, leaves := range map[*side][]string{up: {"TO_IN(G)", "BLOCK(H a)"}, x: {"TO_IN(ff02::16)"}} {
				sent := fmt.Sprint(recordsIn(g.decode(g.clock.NowMonotonic(), s.take())))
				for _, leave := range leaves {
					if !strings.Contains(sent, leave) {
						t.Errorf("%s has had %s, but no %s", s.name, sent, leave)
					}
				}
			}
			up.carries(stream("a", "G"), "")
			_, err := g.proxy.AddLink(nic, linkOptions{})
			wantError(t, "adding a link", err, mldproto.ErrClosed)
		})
	}
}

func TestCloseWaitsForBlockedLinksTogether(t *testing.T) {
	g := newGateway(t, setup{}, plain)
	for range 30 {
		g.add("x", linkOptions{})
	}
	var waiting sync.WaitGroup // Each link's write returns only once all have begun.
	waiting.Add(len(g.sides))
	for _, s := range g.sides {
		begun := sync.OnceFunc(waiting.Done)
		s.take()
		s.setFault(func() tcpip.Error {
			begun()
			waiting.Wait()
			return nil
		})
	}
	mldtest.Must(t, g.proxy.Close())
	for _, s := range g.sides {
		if len(s.take()) == 0 {
			t.Fatalf("Close gave up on NIC %d", s.NIC())
		}
	}
	wantError(t, "a second Close", g.proxy.Close(), mldproto.ErrClosed)
}

func TestABlockedLinkCostsTheOthersNothing(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{QueueBytes: 64 << 10})
	x.hears("TO_EX(G)")
	y.hears("TO_EX(G)")
	release := x.jam()
	const packets = 1000
	for range packets {
		up.inject(sized("a", "G", 1364))
		drained(y.ProxyLink)
	}
	mldtest.Equal(t, "packets on the other link", len(y.takeData()), packets)
	queued := x.Counters().Queued
	if queued == 0 || queued > 64<<10/1364 {
		t.Fatalf("%d packets are queued", queued)
	}
	x.drops(counts{mldproto.ProxyQueueFull: uint64(packets - queued)})
	release()
	drained(g.proxy.Links()...)
	mldtest.Equal(t, "packets once it moves", len(x.takeData()), queued)
}

func TestABlockedUpstreamLinkHoldsUpNoJoin(t *testing.T) {
	g := newGateway(t, setup{realClock: true}, plain)
	up, x, y := g.add("up", linkOptions{Upstream: true}), g.add("x", linkOptions{}), g.add("y", linkOptions{})
	up.jam()
	for _, group := range []string{"G", "H", "SSM"} {
		x.hears("ALLOW(" + group + " a)")
		y.inject(stream("a", group))
		drained(x.ProxyLink)
		mldtest.Equal(t, "packets", len(x.takeData()), 1)
	}
}

func TestEveryWriteErrorIsACountedDrop(t *testing.T) {
	_, up, x, y := newTrio(t, plain, linkOptions{})
	x.hears("TO_EX(G)")
	y.hears("TO_EX(G)")
	for _, err := range []tcpip.Error{&tcpip.ErrNoBufferSpace{}, &tcpip.ErrWouldBlock{}, &tcpip.ErrMessageTooLong{}, &tcpip.ErrClosedForSend{}, &tcpip.ErrAborted{}} {
		x.setFault(failWith(err))
		up.carries(stream("a", "G"), "y")
	}
	x.drops(counts{mldproto.ProxyQueueFull: 2, mldproto.ProxyTooBig: 1, mldproto.ProxyLinkDown: 1, mldproto.ProxyWriteError: 1})
	x.setFault(nil)
	up.carries(stream("a", "G"), "x y")
}

func TestAnOwnDatagramIsForwardedOnceThoughItsLinkIsBusy(t *testing.T) {
	g, _, x, _ := newTrio(t, plain, linkOptions{})
	g.addAddress(x.NIC(), "a")
	g.pass(time.Minute)
	conn := g.listen()
	for hops, want := range map[int]string{1: "x", 8: "up"} {
		x.setFault(func() tcpip.Error {
			x.setFault(nil)
			return &tcpip.ErrWouldBlock{}
		})
		_, err := conn.WriteWithInfo([]byte("hello"), at("G", port), mldproto.WriteInfo{NIC: x.NIC(), HopLimit: hops})
		mldtest.Must(t, err)
		mldtest.Equal(t, fmt.Sprint("links reached with hop limit ", hops), g.reached(), want)
	}
}

func TestLinksComeAndGoUnderTraffic(t *testing.T) {
	g := newGateway(t, setup{realClock: true}, plain)
	up, x := g.add("up", linkOptions{Upstream: true}), g.add("x", linkOptions{})
	x.hears("TO_EX(G)")
	var churn sync.WaitGroup
	for i := range 4 {
		s := g.add("z", linkOptions{})
		churn.Add(1)
		go func() {
			defer churn.Done()
			for range 50 {
				s.hears("TO_EX(G) ALLOW(H a)")
				s.inject(stream("b", "H"))
				s.Remove()
				s.rejoin(s.NIC(), linkOptions{NonBlocking: i%2 == 0})
			}
			_ = g.stack.RemoveNIC(s.NIC())
		}()
	}
	const packets = 2000
	for range packets {
		up.inject(stream("a", "G"))
		runtime.Gosched()
	}
	churn.Wait()
	drained(x.ProxyLink)
	mldtest.Equal(t, "packets on the link that stayed", len(x.takeData()), packets)
	mldtest.Equal(t, "groups upstream", up.Interface().Snapshot().Groups, []mldproto.Membership{membership("ff02::1", "EX"), membership(ourSolicited, "EX"), membership("G", "EX")})
}
