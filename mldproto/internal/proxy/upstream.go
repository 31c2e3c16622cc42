package proxy

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// Upstream is the link towards the root (§2.1). A proxy has one at a time, whose
// caller makes one call at a time.
type Upstream[L any] struct{ *Interface[L] }

// StartUpstream makes l the upstream link. It returns the groups to [Upstream.Read]
// in whole. Any later change is in the news of its link.
func (l *Interface[L]) StartUpstream() (*Upstream[L], []addr.Addr) {
	l.forwarding.Store(true)
	l.proxy.upstream.Store(l)
	return &Upstream[L]{l}, l.proxy.database.all()
}

// Whole returns the news of a group, for a link that knows nothing of it.
func (u *Upstream[L]) Whole(group addr.Addr) News {
	return News{group, u.proxy.database.get(group).sources(), true}
}

// Read returns what to ask for now of what the news is about: whether any source of the
// group, and which of its sources. So the order in which news comes does not matter.
func (u *Upstream[L]) Read(n News) (anySource bool, sources []filter.Listed) {
	if n.Group.Scope() <= addr.LinkScope {
		return false, nil
	}
	if n.anySource {
		n.sources = slices.Concat(n.sources, u.policy.sources(n.Group))
	}
	r, open := u.proxy.database.get(n.Group), u.policy.isOpen(n.Group)
	for _, source := range n.sources {
		d, anySource := r.demand(source)
		sources = append(sources, filter.Listed{Source: source, Listing: u.policy.restrict(source, n.Group, d).listing(anySource && open)})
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
