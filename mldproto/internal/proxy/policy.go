package proxy

import (
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// Channel is a range of groups, from one source or, if that is unspecified, from all.
type Channel struct {
	Source addr.Addr
	Groups netip.Prefix
}

// Channels is a list in which order does not matter.
type Channels []Channel

// has reports whether the list covers a packet.
func (list Channels) has(source, group addr.Addr) bool {
	for _, c := range list {
		if (c.Source == source || c.Source == addr.Unspecified) && c.Groups.Contains(group.Netip()) {
			return true
		}
	}
	return false
}

// filter returns the sources of group that the list covers.
func (list Channels) filter(group addr.Addr) filter.Filter {
	var sources []addr.Addr
	for _, c := range list {
		switch {
		case !c.Groups.Contains(group.Netip()):
		case c.Source == addr.Unspecified:
			return filter.Filter{Mode: filter.Exclude}
		default:
			sources = append(sources, c.Source)
		}
	}
	return filter.New(filter.Include, sources)
}

// Policy is what may cross one link, in either direction.
type Policy struct {
	Allow Channels // empty to allow all; it does not apply to reflected groups
	Deny  Channels
}

func (p Policy) limits(group addr.Addr) bool {
	return len(p.Allow) > 0 && group.Scope() > addr.LinkScope
}

func (p Policy) permits(source, group addr.Addr) bool {
	return (!p.limits(group) || p.Allow.has(source, group)) && !p.Deny.has(source, group)
}

// restrict returns the part of f that the policy permits.
func (p Policy) restrict(group addr.Addr, f filter.Filter) filter.Filter {
	if p.limits(group) {
		f = combine(f, p.Allow.filter(group), func(wanted, allowed bool) bool { return wanted && allowed })
	}
	return combine(f, p.Deny.filter(group), func(wanted, denied bool) bool { return wanted && !denied })
}

// Union returns the filter that admits what either of two does.
func Union(a, b filter.Filter) filter.Filter {
	return combine(a, b, func(inA, inB bool) bool { return inA || inB })
}

// combine returns the filter that admits a source if rule does, given whether a
// and b admit it.
func combine(a, b filter.Filter, rule func(inA, inB bool) bool) filter.Filter {
	mode, unlisted := filter.Include, rule(a.Mode == filter.Exclude, b.Mode == filter.Exclude)
	if unlisted {
		mode = filter.Exclude
	}
	return filter.New(mode, slices.DeleteFunc(slices.Concat(a.Sources, b.Sources), func(source addr.Addr) bool {
		return rule(a.Admits(source), b.Admits(source)) == unlisted
	}))
}
