package node

import (
	"container/list"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// Follower keeps up with a router's table at its own pace. It holds which groups
// changed, not how. A group that comes and goes unseen leaves no trace, so it
// never holds more than the groups that its user knows and those in the table.
type Follower struct {
	router  *Router
	wake    func()
	known   map[addr.Addr]struct{}
	pending map[addr.Addr]*list.Element
	order   list.List // of addr.Addr, oldest change first
}

// Follow returns a follower to which every group in r's table is news. It calls
// wake, which must not block, whenever there is more news or r stops.
func Follow(r *Router, wake func()) *Follower {
	f := &Follower{router: r, wake: wake, known: map[addr.Addr]struct{}{}, pending: map[addr.Addr]*list.Element{}}
	r.followers[f] = struct{}{}
	for group := range r.machine.Groups() {
		f.note(group)
	}
	return f
}

// Stop ends the following.
func (f *Follower) Stop() { delete(f.router.followers, f) }

// Next returns the group whose change has waited longest, with its filter.
func (f *Follower) Next() (group addr.Addr, wanted filter.Filter, ok bool) {
	if f.order.Len() == 0 {
		return group, wanted, false
	}
	group, _ = f.order.Remove(f.order.Front()).(addr.Addr)
	delete(f.pending, group)
	if f.router.machine.Has(group) {
		f.known[group] = struct{}{}
	} else {
		delete(f.known, group)
	}
	return group, f.router.machine.Filter(group), true
}

func (f *Follower) note(group addr.Addr) {
	_, known := f.known[group]
	switch element, news := f.pending[group], known || f.router.machine.Has(group); {
	case news && element == nil:
		f.pending[group] = f.order.PushBack(group)
		f.wake()
	case !news && element != nil:
		f.order.Remove(element)
		delete(f.pending, group)
	}
}
