package mldproto

import (
	"context"
	"iter"
	"net/netip"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/forward"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Router is the router side of MLD on one NIC: it queries the link, or follows
// the router that does, and keeps the table of what the link's listeners want.
// The NIC's own listener is one of them. It forwards nothing itself; a [Proxy]
// does.
type Router struct {
	nic  *netstack.NIC
	core *node.Router
}

// StartRouter turns the router side on. Queries start as soon as the NIC has a
// link-local address. It fails if [RouterOptions.Validate] does.
func (i *Interface) StartRouter(options RouterOptions) (*Router, error) {
	if err := options.Validate(); err != nil {
		return nil, err
	}
	r := &Router{nic: i.nic}
	err := i.nic.Try(func(n *node.Node, now sched.Time) (err error) {
		r.core, err = n.StartRouter(now, options.config())
		return err
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Stop turns the router side off and empties its table. Removing the NIC or
// closing the stack does the same. If the router is a [ProxyLink]'s, that link is
// removed.
func (r *Router) Stop() {
	if link, ok := r.nic.Forwarder().(*forward.Link); ok && link.Router == r.core {
		link.Detach()
		link.Purge()
	}
	r.nic.StopRouter(r.core)
}

// Wants reports whether a listener on the link wants datagrams from source to
// group (RFC 3810 §7.3). It is cheap enough to call for every packet. MLD says
// nothing of ff02::1, so it is false for that.
func (r *Router) Wants(source, group netip.Addr) bool {
	return r.core.Wants(source.As16(), group.As16())
}

// ListeningInterval returns how long the router keeps a listener that has fallen
// silent. It follows from the variables in force, and is 270 s by default.
func (r *Router) ListeningInterval() (d time.Duration) {
	r.nic.Do(func(*node.Node, sched.Time) { d = r.core.ListeningInterval() })
	return d
}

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
		var follower *node.Follower
		wake := make(chan struct{}, 1)
		r.nic.Do(func(*node.Node, sched.Time) { follower = node.Follow(r.core, func() { poke(wake) }) })
		defer r.nic.Do(func(*node.Node, sched.Time) { follower.Stop() })
		for ctx.Err() == nil {
			switch m, ok, running := r.next(follower); {
			case ok:
				if !yield(m) {
					return
				}
			case !running:
				return
			default:
				select {
				case <-wake:
				case <-ctx.Done():
				}
			}
		}
	}
}

func (r *Router) next(follower *node.Follower) (m Membership, ok, running bool) {
	r.nic.Do(func(*node.Node, sched.Time) {
		group, f, changed := follower.Next()
		m, ok = exportMembership(group, f), changed
		_, running = r.core.Status()
	})
	return m, ok, running
}
