package mldproto

import (
	"container/list"
	"context"
	"iter"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Changes follows the table, for a routing component. It yields every group in
// the table, then each group again whenever its filter changes; a group that is
// gone has the filter INCLUDE{}.
//
// The router never waits for the loop. A slow loop skips states that have
// already passed, but always gets each group's latest, so its view ends up
// right. The loop ends with ctx, or after the router has stopped and every
// group has been yielded as gone.
func (r *Router) Changes(ctx context.Context) iter.Seq[Membership] {
	return func(yield func(Membership) bool) {
		f := r.follow()
		defer r.unfollow(f)
		for ctx.Err() == nil {
			switch m, ok, stopped := r.next(f); {
			case ok:
				if !yield(m) {
					return
				}
			case stopped:
				return
			default:
				select {
				case <-f.wake:
				case <-ctx.Done():
				}
			}
		}
	}
}

// follower is one loop over Changes. It holds which groups changed, not how. A
// group that comes and goes unseen leaves no trace, so the follower never holds
// more than the groups its loop knows and those in the table.
type follower struct {
	known   map[addr.Addr]struct{}
	pending map[addr.Addr]*list.Element
	order   list.List // of addr.Addr, oldest change first
	wake    chan struct{}
}

func (r *Router) follow() *follower {
	f := &follower{known: map[addr.Addr]struct{}{}, pending: map[addr.Addr]*list.Element{}, wake: make(chan struct{}, 1)}
	r.endpoint.mu.Lock()
	defer r.endpoint.mu.Unlock()
	r.followers[f] = struct{}{}
	for group := range r.machine.Groups() {
		f.note(group, true)
	}
	return f
}

func (r *Router) unfollow(f *follower) {
	r.endpoint.mu.Lock()
	defer r.endpoint.mu.Unlock()
	delete(r.followers, f)
}

func (r *Router) next(f *follower) (m Membership, ok, stopped bool) {
	r.endpoint.mu.Lock()
	defer r.endpoint.mu.Unlock()
	if f.order.Len() == 0 {
		return Membership{}, false, r.endpoint.router != r
	}
	group, _ := f.order.Remove(f.order.Front()).(addr.Addr)
	delete(f.pending, group)
	if r.machine.Has(group) {
		f.known[group] = struct{}{}
	} else {
		delete(f.known, group)
	}
	return r.membershipLocked(group), true, false
}

func (f *follower) note(group addr.Addr, inTable bool) {
	_, known := f.known[group]
	switch element, news := f.pending[group], inTable || known; {
	case news && element == nil:
		f.pending[group] = f.order.PushBack(group)
		poke(f.wake)
	case !news && element != nil:
		f.order.Remove(element)
		delete(f.pending, group)
	}
}
