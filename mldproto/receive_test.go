package mldproto_test

import (
	"maps"
	"runtime"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

func message(text string, change func(*wire.Message)) []byte {
	m := mldtest.Message(text)
	change(m)
	return m.Append(nil)
}

func patched(text string, at int, value byte) []byte {
	return patch(mldtest.Message(text).Append(nil), at, value)
}

func patch(b []byte, at int, value byte) []byte {
	b[at] = value
	return b
}

func from(source string) func(*wire.Message) {
	return func(m *wire.Message) { m.Src = mldtest.Addr(source) }
}

func to(destination string) func(*wire.Message) {
	return func(m *wire.Message) { m.Dst = mldtest.Addr(destination) }
}

// badMessages has at least one packet for each reason but the version.
var badMessages = map[mldproto.DropReason][][]byte{
	mldproto.DropLength:            {patched("Q()", 5, 8+26)},
	mldproto.DropOptions:           {patched("Q1()", 46, 0x5e)},
	mldproto.DropFragment:          {ipPacket("fe80::1", "ff02::1", 0, slices.Concat([]byte{44, 0, 5, 2, 0, 0, 1, 0, 58, 0, 0, 1, 0, 0, 0, 1, 130}, make([]byte, 23)))},
	mldproto.DropChecksum:          {patched("Q1()", 53, 0)},
	mldproto.DropHopLimit:          {patched("Q1()", 7, 255)},
	mldproto.DropRouterAlert:       {patched("Q1()", 42, 1), patch(icmpPacket("fe80::1", "ff02::1", []byte{130, 23: 0}), 7, 1)},
	mldproto.DropSource:            {message("Q1()", from("::")), message("Q1()", from("a"))},
	mldproto.DropUnspecifiedSource: {message("Report1(G)", from("::"))},
	mldproto.DropGroup:             {message("Q(a)", to("ff02::1"))},
	mldproto.DropNotForUs:          {message("Q1()", to("fe80::6")), message("Q1()", to("H"))},
}

func TestBadMessagesAreDroppedAndCounted(t *testing.T) {
	for reason, packets := range badMessages {
		t.Run(string(reason), func(t *testing.T) {
			h := newHost(t, setup{})
			h.LinkEPCapabilities |= stack.CapabilityRXChecksumOffload
			must(t, h.stack.SetPromiscuousMode(nic, true))
			h.given("G", "EX")
			for _, packet := range packets {
				h.inject(packet)
			}
			h.sends(time.Minute)
			dropped, state := h.mld().Counters().Dropped, h.mld().Snapshot()
			maps.DeleteFunc(dropped, func(_ mldproto.DropReason, n uint64) bool { return n == 0 })
			mldtest.Equal(t, "drops", dropped, map[mldproto.DropReason]uint64{reason: uint64(len(packets))})
			mldtest.Equal(t, "version", state.Version, mldproto.MLDv2)
			if reason != mldproto.DropNotForUs && reason != mldproto.DropUnspecifiedSource {
				mldtest.Equal(t, "last dropped Query", state.LastDroppedQuery.Reason, reason)
			}
		})
	}
}

func TestWarningsAreRateLimited(t *testing.T) {
	h := newHost(t, setup{})
	for range 1000 {
		h.inject(message("Q()", from("::")))
		h.wait(100 * time.Millisecond)
	}
	mldtest.Equal(t, "warnings in 100 s", h.log.count("dropped an MLD Query"), 2)
	mldtest.Equal(t, "what the second says", h.log.count("from=:: reason=source suppressed=599"), 1)
}

func TestQueriesToAnyOfOurAddressesAreAnswered(t *testing.T) {
	h := newHost(t, setup{})
	h.addAddress(nic, "b")
	h.given("G", "IN a") // The querier is not among its sources.
	for _, destination := range []string{"ff02::1", "G", ourLinkLocal, ourSolicited, "b"} {
		h.inject(message("Q(G)", to(destination)))
		h.sends(time.Second, "IS_IN(G a)")
	}
}

func TestAFrameTrailerIsNoPartOfTheQuery(t *testing.T) {
	h := newHost(t, setup{})
	h.inject(append(mldtest.Message("Q1()").Append(nil), 1, 2, 3, 4, 5, 6))
	h.sends(time.Second, "Report1("+ourSolicited+")")
	mldtest.Equal(t, "netstack's count", h.stack.Stats().ICMP.V6.PacketsReceived.MulticastListenerQuery.Value(), 1)
	mldtest.Equal(t, "last Query", h.mld().Snapshot().LastQuery, &mldproto.QueryInfo{Source: ip("fe80::1"), Version: mldproto.MLDv1, Age: time.Second})
}

func TestOnlyTheQueriedNICAnswers(t *testing.T) {
	h := newHost(t, setup{})
	second := h.addNIC(2, ourMAC)
	h.addAddress(2, ourLinkLocal)
	mldtest.Must(t, h.listen().JoinGroup(2, ip("H")))
	h.given("G", "EX")
	second.take()
	h.hear("Q()")
	h.sends(time.Second, "IS_EX("+ourSolicited+") IS_EX(G)")
	mldtest.Equal(t, "packets on the other NIC", len(second.take()), 0)
}

func TestTheVersionCanBePinned(t *testing.T) {
	h := newHost(t, setup{mld: mldproto.Options{Version: mldproto.MLDv2}})
	h.hear("Q1()", "Q1("+ourSolicited+")")
	h.sends(time.Minute)
	mldtest.Equal(t, "dropped", h.mld().Counters().Dropped[mldproto.DropVersion], 2)

	h = newHost(t, setup{mld: mldproto.Options{Version: mldproto.MLDv1}})
	h.wait(time.Hour)
	h.hear("Q()")
	h.sends(time.Second, "Report1("+ourSolicited+")")
}

func TestAnotherNodesReportSuppressesOurs(t *testing.T) {
	for always, want := range map[bool][]string{false: nil, true: {"Done(G)"}} {
		h := newHost(t, setup{mld: mldproto.Options{Version: mldproto.MLDv1, AlwaysSendDone: always}})
		c := h.given("G", "IN a")
		h.hear("Q1(G)", "Report1(G)")
		mldtest.Must(t, c.Close())
		h.sends(time.Minute, want...)
	}
}

func TestStrictSSMLogsAnErrorAtMLDv1Queries(t *testing.T) {
	for _, query := range []string{"Q1()", "Q1(SSM)"} {
		h := newHost(t, setup{mld: mldproto.Options{StrictSSM: true}})
		h.given("SSM", "IN a")
		h.hear(query)
		mldtest.Equal(t, "errors after "+query, h.log.count("level=ERROR"), 1)
	}
}

func TestPingsToAGroupAreFiltered(t *testing.T) {
	h := newHost(t, setup{})
	h.addAddress(nic, "f")
	h.given("G", "IN a")
	h.inject(ping("a", "G"))
	h.inject(ping("b", "G"))
	mldtest.Equal(t, "replies", countICMP(h.take(), header.ICMPv6EchoReply), 1)
}

func heapInUse() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // This empties the pools.
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestAFloodOfQueriedSourcesTakesLittleMemory(t *testing.T) {
	for _, groups := range []int{1, 1000, 40_000} {
		h := newHost(t, setup{})
		c := h.listen()
		for i := range groups {
			mldtest.Must(t, c.JoinGroup(nic, mldtest.NthGroup(i).Netip()))
		}
		h.wait(time.Minute)

		before, q := heapInUse(), new(wire.Message)
		for i := range 40_000 {
			q.Reset(wire.QueryV2, mldtest.NthGroup(i%groups))
			q.Src, q.MaxDelay, q.Sources = mldtest.Peer, wire.MaxDelayV2, mldtest.Sources(89*i, 89)
			h.inject(q.Append(nil))
		}
		grown := heapInUse() - before
		t.Logf("%d groups: grew by %.1f MB", groups, float64(grown)/1e6)
		if grown > 16e6 || h.mld().Counters().QueriedSourceLimit == 0 {
			t.Errorf("%d groups: grew by %d bytes, counters %+v", groups, grown, h.mld().Counters())
		}
		h.hear("Q()")
		if answered := len(h.wait(time.Second).Records()); answered <= groups {
			t.Errorf("%d groups: %d records after the flood", groups, answered)
		}
	}
}

// FuzzStack sends a live stack whole packets, as they are and with their MLD
// checksum mended. It must stay up, send only valid messages and still answer.
func FuzzStack(f *testing.F) {
	for _, packets := range badMessages {
		f.Add(packets[0], mldtest.Message("Q(G a b)").Append(nil))
	}
	for _, text := range []string{"Q()", "Q1()", "Report1(G)", "Done(G)", "TO_EX(G a) BLOCK(H b)"} {
		f.Add(mldtest.Message(text).Append(nil), datagram("a", "G", []byte("a")))
	}
	f.Add(fragments("a", "G", datagram("a", "G", make([]byte, 30)))[0], ping("a", "G"))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		h := newHost(t, setup{})
		h.startRouter(mldproto.RouterOptions{ExplicitTracking: true})
		c := h.given("G", "IN a")
		for _, packet := range [][]byte{first, second} {
			h.inject(packet)
			if m := new(wire.Message); m.Parse(packet) == wire.BadChecksum {
				h.inject(m.Append(nil))
			}
			h.wait(time.Second)
		}
		received(c)
		h.flood("G")
		mldtest.Equal(t, "datagrams", received(c), "a")
		h.hear("Q(G)")
		if log := h.wait(time.Second); len(log.Only(wire.ReportV1))+len(log.Only(wire.ReportV2)) == 0 {
			t.Error("no answer")
		}
	})
}

func TestOurOwnMessagesCountAsNoOtherNodes(t *testing.T) {
	// hairpin lets a minute pass on a link that hands every message back.
	hairpin := func(h *host) (sent []string) {
		for range 600 {
			h.clock.Advance(100 * time.Millisecond)
			packets := h.take()
			for _, w := range packets {
				h.inject(w.packet)
			}
			sent = append(sent, h.decode(h.clock.NowMonotonic(), packets).Texts()...)
		}
		return sent
	}

	h := newHost(t, setup{mld: mldproto.Options{Version: mldproto.MLDv1}})
	c := h.listen()
	mldtest.Must(t, c.JoinGroup(nic, ip("G")))
	mldtest.Equal(t, "the join", hairpin(h), twice("Report1(G)"))
	mldtest.Must(t, c.LeaveGroup(nic, ip("G")))
	mldtest.Equal(t, "the leave", hairpin(h), []string{"Done(G)"})

	h = newHost(t, setup{})
	h.startRouter(mldproto.RouterOptions{Version: mldproto.MLDv1})
	sent, counters := hairpin(h), h.mld().Counters()
	mldtest.Equal(t, "received", counters.QueriesReceived+counters.ReportsReceived, 0)
	mldtest.Equal(t, "dropped as our own", counters.Dropped[mldproto.DropOwn], uint64(len(sent)))
	mldtest.Equal(t, "a rejected querier", h.mld().Snapshot().LastDroppedQuery, nil)
}

func TestAnAnswerNeverRepeatsAnImpossibleSource(t *testing.T) {
	h := newHost(t, setup{})
	h.given("G", "EX b")
	h.hear("Q(G :: H ::ffff:192.0.2.1)")
	h.sends(time.Minute)
	h.hear("Q(G :: a b)")
	h.sends(time.Minute, "IS_IN(G a)")
}

func TestNodeLocalGroupsNeverCrossALink(t *testing.T) {
	for _, group := range []string{"ff01::7", "ff00::7", "ff11::7", "ff01::1"} {
		h := newHost(t, setup{})
		c := h.given(group, "EX")
		_, err := c.WriteTo(make([]byte, 3000), udpAddr(group, "1"))
		mldtest.Must(t, err)
		mldtest.Equal(t, "packets on the link", len(h.take()), 0)
		mldtest.Equal(t, "bytes looped back", len(received(c)), 3000)

		h.flood(group)
		h.inject(ping("fe80::1", group))
		h.inject(message("Q()", to(group)))
		h.clock.Advance(time.Minute)
		mldtest.Equal(t, "datagrams from the link", received(c), "")
		mldtest.Equal(t, "answers", len(h.take()), 0)
		mldtest.Equal(t, "counted", h.mld().Counters().DatagramsOutOfScope, 5)
	}
}
