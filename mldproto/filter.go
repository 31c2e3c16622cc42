package mldproto

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// Mode says how a [Filter] reads its list.
type Mode int

// The two filter modes.
const (
	ModeInclude Mode = iota // only the listed sources
	ModeExclude             // all but the listed sources
)

// String returns "include" or "exclude".
func (m Mode) String() string {
	switch m {
	case ModeInclude:
		return "include"
	case ModeExclude:
		return "exclude"
	default:
		return fmt.Sprintf("Mode(%d)", int(m))
	}
}

// Filter says which sources of a group are wanted. The zero value is
// INCLUDE{}: none, which is the same as not having joined. Filters that this
// package returns have their sources sorted.
type Filter struct {
	Mode    Mode
	Sources []netip.Addr
}

// Include returns the filter that admits only sources.
func Include(sources ...netip.Addr) Filter { return Filter{ModeInclude, sources} }

// Exclude returns the filter that admits all but sources. With none, it is an
// ordinary any-source join.
func Exclude(sources ...netip.Addr) Filter { return Filter{ModeExclude, sources} }

// Admits reports whether f wants datagrams from source.
func (f Filter) Admits(source netip.Addr) bool {
	for _, s := range f.Sources {
		if s.WithZone("") == source.WithZone("") {
			return f.Mode == ModeInclude
		}
	}
	return f.Mode == ModeExclude
}

// String writes f as the RFCs do: INCLUDE{2001:db8::1, 2001:db8::2}.
func (f Filter) String() string { return strings.ToUpper(f.Mode.String()) + formatSet(f.Sources) }

// Membership is a group with a filter for it.
type Membership struct {
	Group  netip.Addr
	Filter Filter
}

func formatSet(list []netip.Addr) string {
	names := make([]string, len(list))
	for i, a := range list {
		names[i] = a.String()
	}
	return "{" + strings.Join(names, ", ") + "}"
}

func (f Filter) toCore() (filter.Filter, error) {
	if f.Mode != ModeInclude && f.Mode != ModeExclude {
		return filter.Filter{}, fmt.Errorf("%w: %v is neither ModeInclude nor ModeExclude", ErrWrongMode, f.Mode)
	}
	sources := make([]addr.Addr, len(f.Sources))
	for i, source := range f.Sources {
		if err := checkSource(source); err != nil {
			return filter.Filter{}, err
		}
		sources[i] = source.As16()
	}
	return filter.New(filter.Mode(f.Mode), sources), nil
}

func exportFilter(f filter.Filter) Filter { return Filter{Mode(f.Mode), exportAddrs(f.Sources)} }

func exportMembership(group addr.Addr, f filter.Filter) Membership {
	return Membership{group.Netip(), exportFilter(f)}
}

func exportAddrs(list []addr.Addr) []netip.Addr {
	if len(list) == 0 {
		return nil
	}
	out := make([]netip.Addr, len(list))
	for i, a := range list {
		out[i] = a.Netip()
	}
	return out
}

// exportOptional turns the core's "none" into the zero netip.Addr.
func exportOptional(a addr.Addr) netip.Addr {
	if a == addr.Unspecified {
		return netip.Addr{}
	}
	return a.Netip()
}

func checkGroup(group netip.Addr) error {
	switch {
	case !isIPv6(group):
		return fmt.Errorf("%w: group %v is not an IPv6 address", ErrBadAddress, group)
	case !group.IsMulticast():
		return fmt.Errorf("%w: group %v is not a multicast address", ErrBadAddress, group)
	}
	return nil
}

func checkSource(source netip.Addr) error {
	switch {
	case !isIPv6(source):
		return fmt.Errorf("%w: source %v is not an IPv6 address", ErrBadAddress, source)
	case !addr.Addr(source.As16()).IsSource():
		return fmt.Errorf("%w: source %v is not a unicast address", ErrBadAddress, source)
	}
	return nil
}

func isIPv6(a netip.Addr) bool { return a.Is6() && !a.Is4In6() }
