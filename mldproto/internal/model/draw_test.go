package model

import (
	"net/netip"
	"time"

	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
)

var (
	linkLocal     = netip.MustParseAddr("fe80::1")
	solicitedNode = netip.MustParseAddr("ff02::1:ff00:1")

	// Few groups and sources, so that steps collide.
	groups = []netip.Addr{
		netip.MustParseAddr("ff0e::1"), netip.MustParseAddr("ff3e::8000:2"), netip.MustParseAddr("ff02::fb"),
		solicitedNode, allNodes, netip.MustParseAddr("ff01::5"), netip.MustParseAddr("ff10::5"),
	}
)

func sourceNumber(i int) netip.Addr {
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 14: byte(i >> 8), 15: byte(i)})
}

func groupNumber(i int) netip.Addr { return netip.AddrFrom16([16]byte{0xff, 0x05, 13: 1, 15: byte(i)}) }

// octet is uniform, whereas rapid's integers favour small values.
var octet = rapid.Custom(func(t *rapid.T) int {
	n := 0
	for range 8 {
		n *= 2
		if rapid.Bool().Draw(t, "bit") {
			n++
		}
	}
	return n
})

// pick draws one of choices, and shrinks towards the first.
func pick[T any](t *rapid.T, choices ...T) T {
	return choices[octet.Draw(t, "pick")*len(choices)/256]
}

func oneIn(t *rapid.T, n int) bool { return octet.Draw(t, "chance") >= 256-256/n }

func drawOptions(t *rapid.T) mldproto.Options {
	return mldproto.Options{
		Version:                   pick(t, 0, 0, 0, 0, 0, mldproto.MLDv2, mldproto.MLDv2, mldproto.MLDv1),
		Robustness:                pick(t, 0, 0, 1, 3),
		UnsolicitedReportInterval: pick(t, 0, 0, 50*time.Millisecond),
		QueryInterval:             pick(t, 0, 11*time.Second),
		QueryResponseInterval:     pick(t, 0, time.Second),
		AlwaysSendDone:            oneIn(t, 4),
		Limits: mldproto.Limits{
			MaxSources:        pick(t, 4096, 4096, 76, 3),
			MaxQueriedSources: pick(t, 1024, 1024, 3),
		},
	}
}

// drawMTU has 1291 and 1292 because a 76th source fits in just the second.
func drawMTU(t *rapid.T) int { return pick(t, 1280, 1280, 1291, 1292, 1500, 9000) }

func drawGroup(t *rapid.T) netip.Addr {
	if oneIn(t, 4) {
		return pick(t, groups...)
	}
	return pick(t, groups[0], groups[0], groups[1])
}

func drawSource(t *rapid.T) netip.Addr { return sourceNumber(pick(t, 1, 2, 3, 4)) }

// drawSources mostly draws a short list, and else one around the size of a packet.
func drawSources(t *rapid.T) set {
	s := set{}
	if oneIn(t, 6) {
		first := pick(t, 1, 3, 60)
		for i := range pick(t, 36, 74, 75, 76, 77, 90, 151) {
			s[sourceNumber(first+i)] = true
		}
		return s
	}
	for range pick(t, 0, 1, 1, 2, 3, 4) {
		s[drawSource(t)] = true
	}
	return s
}

func drawRequest(t *rapid.T) request {
	r := request{
		call: pick(t, joinGroup, leaveGroup, joinSource, joinSource, leaveSource, blockSource, unblockSource,
			setFilter, setFilter, setFilter),
		group: drawGroup(t),
	}
	if r.call == setFilter {
		r.filter = filter{exclude: oneIn(t, 2), sources: drawSources(t)}
	} else {
		r.source = drawSource(t)
	}
	if oneIn(t, 40) {
		r.group = pick(t, linkLocal, netip.MustParseAddr("224.0.0.9"), netip.Addr{})
	}
	if oneIn(t, 40) {
		r.source = pick(t, allNodes, netip.MustParseAddr("192.0.2.1"))
		r.filter.sources = r.filter.sources.plus(setOf(r.source))
	}
	return r
}

func drawQuery(t *rapid.T) query {
	q := query{
		v1:          oneIn(t, 10),
		destination: allNodes,
		group:       netip.IPv6Unspecified(),
		code:        pick[uint16](t, 1000, 1000, 1000, 0, 1, 100, 10000, 0x8000, 0x9234),
	}
	specific := !oneIn(t, 3)
	if q.v1 {
		specific = oneIn(t, 3)
	}
	if specific {
		q.group = drawGroup(t)
		if reportable(q.group) && !oneIn(t, 4) {
			q.destination = q.group
		}
	}
	if !q.v1 {
		q.suppress, q.qrv, q.qqic = oneIn(t, 4), pick(t, 0, 2, 2, 1, 3, 7), pick[byte](t, 0, 125, 2, 0x90)
		if specific {
			q.sources = drawSources(t)
		}
	}
	if oneIn(t, 16) {
		q.destination = linkLocal
	}
	if oneIn(t, 12) {
		q.flaw = pick(t, badHopLimit, noRouterAlert, globalSource, badChecksum, badLength)
	}
	return q
}

func drawWait(t *rapid.T) time.Duration {
	const ms = time.Millisecond
	return pick(t, ms, ms/2, ms, 20*ms, 100*ms, 300*ms, 500*ms, time.Second, 3*time.Second, 11*time.Second, 130*time.Second)
}
