package proxy

import (
	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// Upstream is the link towards the root (§2.1). A proxy has one at a time, whose
// caller makes one call at a time.
type Upstream[P any] struct{ *Link[P] }

// StartUpstream makes l the upstream link, to which the whole database is news.
func (l *Link[P]) StartUpstream() *Upstream[P] {
	l.forwarding.Store(true)
	l.proxy.upstream.Store(l)
	l.proxy.database.startNews()
	return &Upstream[P]{l}
}

// TakeNews returns a group whose filter on the upstream link is to change.
func (u *Upstream[P]) TakeNews() (group addr.Addr, f filter.Filter, ok bool) {
	group, f, ok = u.proxy.database.takeNews()
	return group, u.policy.restrict(group, f), ok
}

// Remove takes the link out of the proxy. No call may follow.
func (u *Upstream[P]) Remove() {
	u.forwarding.Store(false)
	u.proxy.upstream.Store(nil)
	u.proxy.database.stopNews()
}
