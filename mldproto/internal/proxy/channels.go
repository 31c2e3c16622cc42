package proxy

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Channel is a range of groups, from one source or, if that is unspecified, from all.
type Channel struct {
	Source addr.Addr
	Groups netip.Prefix
}

// Channels is a set of them, with a table for each length of prefix, so that a look-up
// costs the same however long the list is. It never changes. The zero value is empty.
type Channels []prefixes

// prefixes has the sources for each prefix of one length.
type prefixes struct {
	bits    int
	sources addr.Map[addr.Map[struct{}]]
}

// NewChannels returns the set of those in list.
func NewChannels(list []Channel) (set Channels) {
	for _, c := range list {
		i := slices.IndexFunc(set, func(p prefixes) bool { return p.bits == c.Groups.Bits() })
		if i < 0 {
			i, set = len(set), append(set, prefixes{bits: c.Groups.Bits()})
		}
		sources, _ := set[i].sources.Put(c.Groups.Masked().Addr().As16())
		sources.Put(c.Source)
	}
	return set
}

// of returns the sources for the prefix that holds group, or nil.
func (p *prefixes) of(group addr.Addr) *addr.Map[struct{}] {
	prefix, _ := group.Netip().Prefix(p.bits) // The length came from a prefix.
	return p.sources.Get(prefix.Addr().As16())
}

// has reports whether the set covers a packet. Given the unspecified source, it reports
// whether the set covers all sources of the group.
func (set Channels) has(source, group addr.Addr) bool {
	for i := range set {
		if sources := set[i].of(group); sources.Get(addr.Unspecified) != nil || sources.Get(source) != nil {
			return true
		}
	}
	return false
}

// sources yields those that the set names for group, some perhaps twice.
func (set Channels) sources(group addr.Addr) iter.Seq[addr.Addr] {
	return func(yield func(addr.Addr) bool) {
		for i := range set {
			for source := range set[i].of(group).Keys() {
				if source != addr.Unspecified && !yield(source) {
					return
				}
			}
		}
	}
}
