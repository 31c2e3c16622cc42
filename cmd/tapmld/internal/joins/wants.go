package joins

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto"
)

// Port is a UDP port, and whether what is taken from it is RTP.
type Port struct {
	Number uint16
	RTP    bool
}

// compare puts the RTP side of a port just before its plain side.
func (p Port) compare(other Port) int {
	rank := func(p Port) int {
		if p.RTP {
			return 2 * int(p.Number)
		}
		return 2*int(p.Number) + 1
	}
	return cmp.Compare(rank(p), rank(other))
}

// Want is a filter on a port. Its sources are sorted.
type Want struct {
	Port   Port
	Filter mldproto.Filter
}

// Admits is Filter.Admits, by binary search.
func (w Want) Admits(source netip.Addr) bool {
	return has(w.Filter.Sources, source) == (w.Filter.Mode == mldproto.ModeInclude)
}

// Wants is all that one socket asks of one group, sorted by port. It is empty if
// the socket has not joined the group. Its methods leave it as it is.
type Wants []Want

// On returns the filter on port, and whether there is one.
func (ws Wants) On(port Port) (mldproto.Filter, bool) {
	if i, ok := slices.BinarySearchFunc(ws, port, func(w Want, p Port) int { return w.Port.compare(p) }); ok {
		return ws[i].Filter, true
	}
	return mldproto.Include(), false
}

// Joins returns how much ws counts towards [Rules.MaxJoins].
func (ws Wants) Joins() (n uint64) {
	for _, w := range ws {
		n += uint64(max(1, len(w.Filter.Sources)))
	}
	return n
}

// Equal reports whether the two ask for the same.
func (ws Wants) Equal(other Wants) bool {
	return slices.EqualFunc(ws, other, func(a, b Want) bool {
		return a.Port == b.Port && a.Filter.Mode == b.Filter.Mode && slices.Equal(a.Filter.Sources, b.Filter.Sources)
	})
}

// With returns ws with f as the only filter on each of the ports.
func (ws Wants) With(ports []uint16, rtp bool, f mldproto.Filter) Wants {
	out := slices.DeleteFunc(slices.Clone(ws), func(w Want) bool { return slices.Contains(ports, w.Port.Number) })
	for _, port := range ports {
		out = out.add(Want{Port{port, rtp}, f})
	}
	slices.SortFunc(out, func(a, b Want) int { return a.Port.compare(b.Port) })
	return out
}

// Without returns ws less the sources, on port. With no sources it drops the whole
// filter, and port zero stands for every port.
func (ws Wants) Without(port uint16, sources []netip.Addr) (out Wants) {
	for _, w := range ws {
		switch {
		case port != 0 && port != w.Port.Number:
			out = append(out, w)
		case len(sources) > 0:
			out = out.add(Want{w.Port, subtract(w.Filter, mldproto.Include(sources...))})
		}
	}
	return out
}

// add leaves out a filter that admits nothing.
func (ws Wants) add(w Want) Wants {
	if w.Filter.Mode == mldproto.ModeInclude && len(w.Filter.Sources) == 0 {
		return ws
	}
	return append(ws, w)
}

// subtract returns the filter that admits what a does and b does not.
func subtract(a, b mldproto.Filter) mldproto.Filter {
	switch {
	case a.Mode == mldproto.ModeInclude:
		return mldproto.Include(slices.DeleteFunc(slices.Clone(a.Sources), Want{Filter: b}.Admits)...)
	case b.Mode == mldproto.ModeInclude:
		return mldproto.Exclude(SortSources(slices.Concat(a.Sources, b.Sources))...)
	default:
		return subtract(mldproto.Include(b.Sources...), mldproto.Include(a.Sources...))
	}
}

// SortSources sorts list in place, and returns it with no zones or repeats.
func SortSources(list []netip.Addr) []netip.Addr {
	for i, source := range list {
		list[i] = source.WithZone("")
	}
	slices.SortFunc(list, netip.Addr.Compare)
	return slices.Compact(list)
}

func has(sorted []netip.Addr, a netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, a, netip.Addr.Compare)
	return found
}
