package proxy

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// Upstream is the link towards the root (§2.1). A proxy has one at a time, whose
// caller makes one call at a time.
type Upstream[L any] struct{ *Interface[L] }

// StartUpstream makes l the upstream link. It returns the groups to read in
// [Upstream.Whole]. Any later change is in the news of its link.
func (l *Interface[L]) StartUpstream() (*Upstream[L], []News) {
	l.forwarding.Store(true)
	l.proxy.upstream.Store(l)
	u := &Upstream[L]{l}
	return u, u.Update(l.policy().given)
}

// Update replaces the link's policy, and returns the groups to read in [Upstream.Whole].
func (u *Upstream[L]) Update(given Policy) (groups []News) {
	old := u.current.Swap(u.proxy.policyOf(given))
	for _, group := range u.proxy.database.all() {
		groups = append(groups, News{Group: group, former: old})
	}
	return groups
}

// Whole widens news to all that the link may ask, or may have asked, of its group.
func (u *Upstream[L]) Whole(n News) News {
	return News{Group: n.Group, sources: append(u.proxy.database.get(n.Group).sources(), n.former.sources(n.Group)...), anySource: true}
}

// Read returns what to ask for now of what the news is about: whether any source of the
// group, and which of its sources. So the order in which news comes does not matter.
func (u *Upstream[L]) Read(n News) (anySource bool, sources []filter.Listed) {
	if n.anySource {
		n.sources = slices.Concat(n.sources, u.policy().sources(n.Group))
	}
	r, open := u.proxy.database.get(n.Group), u.policy().isOpen(n.Group)
	if !u.proxy.Config().routes(n.Group) && !u.Reflects(n.Group) {
		r = nil
	}
	for _, source := range n.sources {
		d, anySource := r.demand(source)
		sources = append(sources, filter.Listed{Source: source, Listing: u.policy().restrict(source, n.Group, d).listing(anySource && open)})
	}
	_, anySource = r.demand(addr.Unspecified)
	return anySource && open, sources
}

// Remove takes the link out of the proxy. No call may follow.
func (u *Upstream[L]) Remove() {
	u.forwarding.Store(false)
	u.proxy.upstream.Store(nil)
	u.Account.Close()
}
