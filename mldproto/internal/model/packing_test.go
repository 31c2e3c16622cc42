package model

import (
	"fmt"
	"maps"
	"slices"
)

// Sizes in octets (RFC 3810 §5.2).
const (
	reportOverhead = 40 + 8 + 8 // the IPv6, Hop-by-Hop and Report headers
	recordOverhead = 20
	addressSize    = 16
	minimumMTU     = 1280
)

// take removes from got the records that carry want, whole, split or cut as
// RFC 3810 §5.2.15 says, and tells whether they were there.
func (l *listener) take(got []record, want record) ([]record, bool) {
	room := (l.mtu - reportOverhead - recordOverhead) / addressSize
	missing, lastPacket := want.sources, -1
	for {
		i := slices.IndexFunc(got, func(r record) bool { return r.kind == want.kind })
		if i < 0 {
			return nil, false
		}
		piece := got[i]
		got = slices.Delete(slices.Clone(got), i, i+1)
		switch {
		case len(want.sources) <= room:
			return got, maps.Equal(piece.sources, want.sources)
		case len(piece.sources) == 0 || len(piece.sources.minus(missing)) > 0 || piece.packet == lastPacket:
			return nil, false
		case want.kind == isEx || want.kind == toEx:
			l.seen["cut record"]++
			return got, len(piece.sources) == room
		}
		missing, lastPacket = missing.minus(piece.sources), piece.packet
		if len(missing) == 0 {
			l.seen["split record"]++
			return got, true
		}
	}
}

// surelyOnePacket tells whether a general answer would fit in one packet at any MTU,
// even if no socket's list cancelled another's. Only then is it sure not to be spread.
func (l *listener) surelyOnePacket() bool {
	size := reportOverhead
	for group := range l.state {
		size += recordOverhead + addressSize*l.listed[group]
	}
	return size <= minimumMTU
}

// checkPacked fails if two Reports of one general answer would have fitted in
// one packet (RFC 3810 §6.3).
func (l *listener) checkPacked(answer []message) error {
	for i, a := range answer {
		for _, b := range answer[:i] {
			if a.size+b.size-reportOverhead <= l.mtu {
				return fmt.Errorf("%v and %v fit in one packet of %d (RFC 3810 §6.3)", b, a, l.mtu)
			}
			l.seen["general answer in several packets"]++
		}
	}
	return nil
}
