package mldproto_test

import (
	"context"
	"math/rand"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

const (
	allLeaves = "TO_IN(" + ourSolicited + ") BLOCK(G a)"
	allJoins  = "TO_EX(" + ourSolicited + ") ALLOW(G a)"
)

func TestLeavesAreOutBeforeTheCallReturns(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*host, *mldproto.Conn)
		want []string
	}{
		"close the socket": {func(_ *host, c *mldproto.Conn) { mldtest.Must(t, c.Close()) }, []string{"BLOCK(G a)"}},
		"disable the NIC":  {func(h *host, _ *mldproto.Conn) { must(t, h.stack.DisableNIC(nic)) }, twice(allLeaves)},
		"remove the NIC":   {func(h *host, _ *mldproto.Conn) { must(t, h.stack.RemoveNIC(nic)) }, twice(allLeaves)},
		"close the stack":  {func(h *host, _ *mldproto.Conn) { h.stack.Close() }, twice(allLeaves)},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, setup{})
			c.end(h, h.given("G", "IN a"))
			mldtest.Equal(t, "records", recordsIn(h.decode(h.clock.NowMonotonic(), h.take())), recordsIn(logOf(c.want...)))
		})
	}
}

func logOf(texts ...string) (log mldtest.Log) {
	for _, text := range texts {
		log = append(log, mldtest.Sent{Message: mldtest.Message(text)})
	}
	return log
}

func TestAnEnabledNICReportsEverythingAgain(t *testing.T) {
	h := newHost(t, setup{})
	c := h.given("G", "IN b")
	h.hear("Q1()")
	must(t, h.stack.DisableNIC(nic))
	mldtest.Equal(t, "Dones", len(h.wait(0)), 2)
	mldtest.Must(t, c.SetFilter(nic, ip("G"), filterOf("IN a")))
	h.sends(time.Minute)

	must(t, h.stack.EnableNIC(nic))
	h.sends(time.Minute, twice(allJoins)...)
	h.flood("G")
	mldtest.Equal(t, "datagrams", received(c), "a")
	h.mld().Announce()
	h.sends(time.Minute, twice(allJoins)...)
}

func TestFiltersGoWithTheirNIC(t *testing.T) {
	h := newHost(t, setup{})
	c, old := h.given("G", "IN a"), h.mld()
	events := old.Events(context.Background())
	must(t, h.stack.RemoveNIC(nic))
	wantError(t, "join", c.JoinGroup(nic, ip("H")), mldproto.ErrUnknownNIC)
	_, err := old.StartRouter(mldproto.RouterOptions{})
	wantError(t, "router", err, mldproto.ErrUnknownNIC)
	for open := true; open; { // The channel must end.
		_, open = <-events
	}

	h.link = h.addNIC(nic, ourMAC)
	mldtest.Must(t, c.JoinGroup(nic, ip("G")))
	h.sends(time.Minute, twice("TO_EX(G)")...)
}

func TestAClosedStackClosesItsSockets(t *testing.T) {
	h := newHost(t, setup{})
	c := h.given("G", "EX")
	handle, err := mldproto.NewHandle(h.stack)
	mldtest.Must(t, err)
	h.stack.Close()
	_, _, readErr := c.ReadFrom(nil)
	_, listenErr := mldproto.ListenUDP(h.stack, port)
	for _, err := range []error{readErr, listenErr, handle.JoinGroup(nic, ip("G"))} {
		wantError(t, "call", err, mldproto.ErrClosed)
	}
}

func failWith(err tcpip.Error) func() tcpip.Error { return func() tcpip.Error { return err } }

func TestAFullQueueDelaysReportsAndLosesNone(t *testing.T) {
	h := newHost(t, setup{})
	h.setFault(failWith(&tcpip.ErrNoBufferSpace{}))
	h.given("G", "IN a")
	h.setFault(nil)
	h.sends(time.Minute, twice("ALLOW(G a)")...)
}

func TestEverythingIsAnnouncedWhenWritesWorkAgain(t *testing.T) {
	h := newHost(t, setup{})
	h.setFault(failWith(&tcpip.ErrClosedForSend{}))
	h.given("G", "IN a")
	if failures := h.mld().Counters().WriteErrors; failures < 60 || failures > 70 || h.log.count("cannot send") != 1 {
		t.Errorf("%d failed writes and %d warnings in a minute", failures, h.log.count("cannot send"))
	}
	h.setFault(nil)
	h.sends(2*time.Second+time.Millisecond, "ALLOW(G a)", allJoins, allJoins)
}

func TestALinkThatFailsNowAndThenFallsQuiet(t *testing.T) {
	h := newHost(t, setup{})
	var writes atomic.Int32
	h.setFault(func() tcpip.Error {
		if writes.Add(1)%4 != 0 {
			return &tcpip.ErrClosedForSend{}
		}
		return nil
	})
	h.given("G", "IN a")
	h.sends(time.Hour)
}

func TestLeavesAreSentOnceAFullQueueHasRoomAgain(t *testing.T) {
	t.Parallel()
	h := newHost(t, setup{})
	c := h.given("G", "IN a")
	h.setFault(failWith(&tcpip.ErrNoBufferSpace{}))
	mldtest.Must(t, c.Close()) // This gives up.
	h.setFault(nil)
	h.stack.Close()
	h.reports(0, twice("TO_IN("+ourSolicited+")", "BLOCK(G a)")...)
}

func TestAStoppedRoutersQueryIsNotTriedAgain(t *testing.T) {
	h := newHost(t, setup{})
	h.setFault(failWith(&tcpip.ErrNoBufferSpace{}))
	router := h.startRouter(mldproto.RouterOptions{})
	h.wait(0)
	router.Stop()
	h.setFault(nil)
	log := h.wait(time.Minute)
	mldtest.Equal(t, "Queries, and any Reports", []bool{len(log.Only(wire.QueryV2)) > 0, len(log) > 0}, []bool{false, true})
}

func TestReportsFollowTheMTU(t *testing.T) {
	h := newHost(t, setup{})
	f := mldproto.Include()
	for i := range 89 {
		f.Sources = append(f.Sources, mldtest.NthSource(i).Netip())
	}
	h.setFault(failWith(&tcpip.ErrMessageTooLong{}))
	mldtest.Must(t, h.listen().SetFilter(nic, ip("G"), f))
	h.wait(0) // One Report of 1500 octets now waits to be tried again.
	h.SetMTU(1280)
	h.setFault(nil)

	sources := 0
	for _, s := range h.wait(time.Minute) {
		if sources += len(s.Sources); s.Size() > 1280 {
			t.Errorf("a Report of %d octets", s.Size())
		}
	}
	mldtest.Equal(t, "sources", sources, 2*89)
}

// block makes writes wait until the test ends or release is called.
func (h *host) block() (blocked <-chan struct{}, release func()) {
	entered, released := make(chan struct{}), make(chan struct{})
	enter := sync.OnceFunc(func() { close(entered) })
	h.setFault(func() tcpip.Error {
		enter()
		<-released
		return nil
	})
	release = sync.OnceFunc(func() { close(released) })
	h.Cleanup(release)
	return entered, release
}

func TestABlockedLinkBlocksNothingElse(t *testing.T) {
	t.Parallel()
	h := newHost(t, setup{realClock: true})
	blocked, release := h.block()
	router := h.startRouter(mldproto.RouterOptions{QueryInterval: 100 * time.Millisecond, QueryResponseInterval: 10 * time.Millisecond})
	<-blocked

	c := h.listen()
	for range 1000 {
		mldtest.Must(t, c.SetFilter(nic, ip("G"), filterOf("IN b")))
		mldtest.Must(t, c.SetFilter(nic, ip("G"), filterOf("IN a")))
	}
	h.hear("Q()", "IS_EX(H)")
	h.flood("G")
	mldtest.Equal(t, "datagrams", received(c), "a")
	eventually(t, "the router's table ages", func() bool { return !router.Wants(ip("a"), ip("H")) })
	mldtest.Must(t, h.given("H", "EX").Close())

	release()
	var sent []string
	eventually(t, "the changes go out", func() bool {
		sent = append(sent, h.decode(h.stack.Clock().NowMonotonic(), h.take()).Texts()...)
		return strings.Count(strings.Join(sent, ""), "ALLOW(G a) BLOCK(G b)") == 2
	})
}

func TestClosingGivesUpOnABlockedLink(t *testing.T) {
	t.Parallel()
	h := newHost(t, setup{realClock: true})
	blocked, _ := h.block()
	for range 100 {
		h.given("G", "EX")
	}
	<-blocked
	h.stack.Destroy()
	mldtest.Equal(t, "NICs left", len(h.stack.NICInfo()), 0)
}

func TestConcurrentCallsTrafficAndClose(t *testing.T) {
	for seed := range 10 {
		h := newHost(t, setup{realClock: true, mld: mldproto.Options{UnsolicitedReportInterval: time.Millisecond}})
		mld, shared, groups := h.mld(), h.listen(), []string{"G", "H"}
		ctx, cancel := context.WithCancel(context.Background())
		chores := []func(*rand.Rand){
			func(r *rand.Rand) {
				_ = shared.SetFilter(nic, ip(groups[r.Intn(2)]), filterOf([]string{"IN", "IN a", "EX b"}[r.Intn(3)]))
			},
			func(r *rand.Rand) {
				if c, err := mldproto.ListenUDP(h.stack, port); err == nil {
					_ = c.JoinGroup(nic, ip(groups[r.Intn(2)]))
					_, _ = c.WriteTo(nil, udpAddr("G", ""))
					_ = c.Close()
				}
			},
			func(*rand.Rand) {
				if h.stack.JoinGroup(ipv6.ProtocolNumber, nic, address("G")) == nil {
					_ = h.stack.LeaveGroup(ipv6.ProtocolNumber, nic, address("G"))
				}
			},
			func(r *rand.Rand) { h.flood(groups[r.Intn(2)]) },
			func(r *rand.Rand) { h.hear([]string{"Q()", "Q(G a)", "Q1()", "TO_EX(G)", "TO_IN(G)"}[r.Intn(5)]) },
			func(*rand.Rand) { _, _, _ = shared.ReadFrom(nil) },
			func(*rand.Rand) { _, _ = h.stack.DisableNIC(nic), h.stack.EnableNIC(nic) },
			func(*rand.Rand) {
				mld.Announce()
				_, _, _ = mld.Snapshot(), mld.Counters(), mld.Events(ctx)
			},
			func(*rand.Rand) {
				if router, err := mld.StartRouter(mldproto.RouterOptions{}); err == nil {
					h.hear("IS_EX(G)")
					_, _ = router.Wants(ip("a"), ip("G")), router.Snapshot()
					router.Stop()
				}
			},
		}
		var wg sync.WaitGroup
		var done atomic.Int32
		for i, chore := range chores {
			wg.Add(1)
			go func() {
				defer wg.Done()
				r := rand.New(rand.NewSource(int64(100*seed + i)))
				for range 100 {
					chore(r)
					done.Add(1)
				}
			}()
		}
		eventually(t, "half the work is done", func() bool { return done.Load() > 450 })
		h.stack.Close()
		wg.Wait()
		cancel()
		mldtest.Equal(t, "groups left, and in the inner endpoint", []int{len(mld.Snapshot().Groups), mld.Attached()}, []int{2, 0})
	}
}

func TestClosingWaitsForAllLinksTogether(t *testing.T) {
	t.Parallel()
	const links = 10
	h := newHost(t, setup{})
	handle, err := mldproto.NewHandle(h.stack)
	mldtest.Must(t, err)
	var all []*link
	for id := range tcpip.NICID(links) {
		all = append(all, h.addNIC(2+id, ourMAC))
		mldtest.Must(t, handle.JoinGroup(2+id, ip("G")))
	}
	h.wait(time.Minute)

	// No link takes its leave until every link is being offered one.
	var offered atomic.Int32
	together := make(chan struct{})
	for _, l := range all {
		l.take()
		l.setFault(func() tcpip.Error {
			if offered.Add(1) == links {
				close(together)
			}
			<-together
			return nil
		})
	}
	mldtest.Must(t, handle.Close())
	for _, l := range all {
		h.decode(h.clock.NowMonotonic(), l.take()).Want(t, "TO_IN(G)")
	}
}
