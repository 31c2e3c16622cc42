package router

import "github.com/tapmld/tapmld/mldproto/internal/addr"

// Change tells of all that has happened to one group.
type Change struct {
	Group addr.Addr

	// Filter is false if the forwarding filter has stayed, and only [Router.Names] differs.
	Filter bool

	// Sources are those whose records have changed, some perhaps twice. Only a proxy's
	// router lists them.
	Sources []addr.Addr
}

// TakeChanged returns the groups that may have changed since the last call. The list
// is valid until the router is next used.
func (r *Router) TakeChanged() []Change {
	changed := r.changed
	for i := range changed {
		if g := r.groups.Value(changed[i].Group); g != nil {
			g.change = 0
		}
	}
	r.changed = r.changed[:0]
	return changed
}

func (r *Router) changeOf(g *group) *Change {
	if g.change == 0 {
		r.changed = append(r.changed, Change{Group: g.address})
		g.change = int32(len(r.changed))
	}
	return &r.changed[g.change-1]
}

func (r *Router) noteMode(g *group) { r.changeOf(g).Filter = true }

// noteSource takes note of a record that has come, gone or changed, and of whether the
// forwarding filter shows that.
func (r *Router) noteSource(g *group, src addr.Addr, inFilter bool) {
	if !inFilter && !r.config.Proxy {
		return
	}
	c := r.changeOf(g)
	if c.Filter = c.Filter || inFilter; r.config.Proxy {
		c.Sources = append(c.Sources, src)
	}
}
