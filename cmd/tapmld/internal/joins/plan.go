package joins

import (
	"iter"
	"net/netip"
	"slices"
)

// Plan is what a [List] asks of each group. It keeps ranges as ranges. The zero
// value joins nothing.
type Plan []stretch

// stretch is a run of groups of which the same is wanted. Those of a plan are
// sorted, and do not overlap.
type stretch struct {
	span
	wants Wants
}

// All yields each group, in order, with what is wanted of it.
func (p Plan) All() iter.Seq2[netip.Addr, Wants] {
	return func(yield func(netip.Addr, Wants) bool) {
		for _, s := range p {
			for group := range (Channel{Group: s.first.addr(), Count: uint32(s.size())}).Groups() {
				if !yield(group, s.wants) {
					return
				}
			}
		}
	}
}

// Groups returns how many groups p joins.
func (p Plan) Groups() (n int) {
	for _, s := range p {
		n += int(s.size())
	}
	return n
}

// Of returns what is wanted of group.
func (p Plan) Of(group netip.Addr) Wants {
	if len(p) == 0 { // As at the start, when this is asked a few times for each group.
		return nil
	}
	n := numberOf(group)
	i, _ := slices.BinarySearchFunc(p, n, func(s stretch, n number) int { return s.last.compare(n) })
	if i == len(p) || p[i].first.compare(n) > 0 {
		return nil
	}
	return p[i].wants
}

// Since yields the groups of which p wants something else than old, with what p
// wants. Those to leave come first, to make room.
func (p Plan) Since(old Plan) iter.Seq2[netip.Addr, Wants] {
	return func(yield func(netip.Addr, Wants) bool) {
		for group := range old.All() {
			if p.Of(group) == nil && !yield(group, nil) {
				return
			}
		}
		for group, wants := range p.All() {
			if !wants.Equal(old.Of(group)) && !yield(group, wants) {
				return
			}
		}
	}
}
