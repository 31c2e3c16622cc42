package joins

import (
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto"
)

// Plan adds the channels up.
func (l *List) Plan() (Plan, error) {
	if err := l.merge(); err != nil {
		return nil, err
	}
	slices.SortFunc(l.entries, func(a, b entry) int { return a.first.compare(b.first) })
	var plan Plan
	var open []entry // those that hold the group at
	var at number
	for rest := l.entries; len(open) > 0 || len(rest) > 0; {
		if len(open) == 0 {
			at = rest[0].first
		}
		for len(rest) > 0 && rest[0].first == at {
			open, rest = append(open, rest[0]), rest[1:]
		}
		// The sum stays the same until an entry ends or another begins.
		last := slices.MinFunc(open, func(a, b entry) int { return a.span().last.compare(b.span().last) }).span().last
		if len(rest) > 0 && rest[0].first.compare(last) <= 0 {
			last = rest[0].first.previous()
		}
		plan, at = append(plan, stretch{span{at, last}, l.sum(open)}), last.plus(1)
		open = slices.DeleteFunc(open, func(e entry) bool { return e.span().last == last })
	}
	return plan, nil
}

// sum adds up the entries of one group. A source that is wanted on a port both as
// RTP and plain is taken as RTP alone, so that it is written once.
func (l *List) sum(entries []entry) (wants Wants) {
	slices.SortFunc(entries, func(a, b entry) int { return a.port.compare(b.port) })
	for len(entries) > 0 {
		port, n := entries[0].port, 1
		for n < len(entries) && entries[n].port == port {
			n++
		}
		f := l.union(entries[:n])
		if rtp, ok := wants.On(Port{port.Number, true}); ok {
			f = subtract(f, rtp)
		}
		wants, entries = wants.add(Want{port, f}), entries[n:]
	}
	return wants
}

// union admits each source that any entry does (RFC 3810 §4.2).
func (l *List) union(entries []entry) mldproto.Filter {
	var included, blocked []netip.Addr
	exclude := false
	for _, e := range entries {
		switch {
		case !e.exclude:
			included = append(included, e.source.addr())
		case !exclude:
			exclude, blocked = true, slices.Clone(l.blockLists[e.source.low])
		default:
			also := l.blockLists[e.source.low]
			blocked = slices.DeleteFunc(blocked, func(a netip.Addr) bool { return !has(also, a) })
		}
	}
	if included = SortSources(included); !exclude {
		return mldproto.Include(included...)
	}
	return mldproto.Exclude(slices.DeleteFunc(blocked, func(a netip.Addr) bool { return has(included, a) })...)
}
