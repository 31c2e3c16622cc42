package joins

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto"
)

// Plan is joins added up into one filter for each group. It keeps ranges as
// ranges. The zero value joins nothing.
type Plan struct{ joins []Join }

// NewPlan adds up the lists.
func NewPlan(lists ...[]Join) Plan {
	all := slices.Concat(lists...)
	slices.SortFunc(all, func(a, b Join) int { return a.First.Compare(b.First) })
	return Plan{all}
}

// All yields each group, in order, with its filter.
func (p Plan) All() iter.Seq2[netip.Addr, mldproto.Filter] {
	return func(yield func(netip.Addr, mldproto.Filter) bool) {
		var open []Join // those whose range holds group
		var group netip.Addr
		for rest := p.joins; len(open) > 0 || len(rest) > 0; group = group.Next() {
			if len(open) == 0 {
				group = rest[0].First
			}
			for len(rest) > 0 && rest[0].First == group {
				open, rest = append(open, rest[0]), rest[1:]
			}
			if !yield(group, sum(open)) {
				return
			}
			open = slices.DeleteFunc(open, func(j Join) bool { return j.Last == group })
		}
	}
}

func sum(joins []Join) mldproto.Filter {
	var sources []netip.Addr
	for _, j := range joins {
		if !j.Source.IsValid() {
			return mldproto.Exclude()
		}
		sources = append(sources, j.Source)
	}
	slices.SortFunc(sources, netip.Addr.Compare)
	return mldproto.Include(slices.Compact(sources)...)
}

// Since yields the groups whose filter differs from the one in old, with p's
// filter. Those to leave come first, to make room.
func (p Plan) Since(old Plan) iter.Seq2[netip.Addr, mldproto.Filter] {
	return func(yield func(netip.Addr, mldproto.Filter) bool) {
		for group := range old.without(p, func(_, _ mldproto.Filter) bool { return true }) {
			if !yield(group, mldproto.Include()) {
				return
			}
		}
		p.without(old, func(a, b mldproto.Filter) bool {
			return a.Mode == b.Mode && slices.Equal(a.Sources, b.Sources)
		})(yield)
	}
}

// without is All, less the groups for which other has a filter that matches.
func (p Plan) without(other Plan, match func(a, b mldproto.Filter) bool) iter.Seq2[netip.Addr, mldproto.Filter] {
	return func(yield func(netip.Addr, mldproto.Filter) bool) {
		next, stop := iter.Pull2(other.All())
		defer stop()
		otherGroup, otherFilter, more := next()
		for group, f := range p.All() {
			for more && otherGroup.Less(group) {
				otherGroup, otherFilter, more = next()
			}
			if matched := more && otherGroup == group && match(f, otherFilter); !matched && !yield(group, f) {
				return
			}
		}
	}
}
