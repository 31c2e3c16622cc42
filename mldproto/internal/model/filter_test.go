package model

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// A set of addresses is never changed once it is made.
type set map[netip.Addr]bool

func setOf(addrs ...netip.Addr) set {
	s := set{}
	for _, a := range addrs {
		s[a] = true
	}
	return s
}

func (s set) where(keep func(netip.Addr) bool) set {
	out := set{}
	for a := range s {
		if keep(a) {
			out[a] = true
		}
	}
	return out
}

func (s set) plus(o set) set {
	out := set{}
	maps.Copy(out, s)
	maps.Copy(out, o)
	return out
}

func (s set) minus(o set) set { return s.where(func(a netip.Addr) bool { return !o[a] }) }
func (s set) times(o set) set { return s.where(func(a netip.Addr) bool { return o[a] }) }

func (s set) sorted() []netip.Addr { return sortedKeys(s) }

func (s set) String() string {
	all := s.sorted()
	if len(all) > 6 {
		return fmt.Sprintf("[%d from %v to %v]", len(all), all[0], all[len(all)-1])
	}
	return fmt.Sprint(all)
}

func sortedKeys[V any](m map[netip.Addr]V) []netip.Addr {
	return slices.SortedFunc(maps.Keys(m), netip.Addr.Compare)
}

// filter is a mode and a source list. The zero value, INCLUDE{}, is no state.
type filter struct {
	exclude bool
	sources set
}

var anySource = filter{exclude: true}

func (f filter) listening() bool               { return f.exclude || len(f.sources) > 0 }
func (f filter) admits(source netip.Addr) bool { return f.sources[source] != f.exclude }

func (f filter) equal(o filter) bool {
	return f.exclude == o.exclude && maps.Equal(f.sources, o.sources)
}

func (f filter) String() string {
	if f.exclude {
		return "EXCLUDE" + f.sources.String()
	}
	return "INCLUDE" + f.sources.String()
}

// combine derives interface state from socket state (RFC 3810 §4.2).
func combine(filters []filter) filter {
	var included set
	var excluded []set
	for _, f := range filters {
		if f.exclude {
			excluded = append(excluded, f.sources)
		} else {
			included = included.plus(f.sources)
		}
	}
	if len(excluded) == 0 {
		return filter{sources: included}
	}
	byAll := excluded[0]
	for _, s := range excluded {
		byAll = byAll.times(s)
	}
	return filter{exclude: true, sources: byAll.minus(included)}
}
