package proxy

import (
	"iter"
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// DownstreamConfig is the settings that only a downstream link has.
type DownstreamConfig struct {
	MaxGroups     int                         // zero for no limit
	Static        map[addr.Addr]filter.Filter // no policy or limit applies to these
	AlwaysForward bool                        // even while another router is the querier (§3)
}

// Downstream is a link with a router (§2.2), and decides how much of the router's
// table it is granted. Its caller makes one call at a time, and each call has
// reached the index and the database by the time it returns.
type Downstream[P any] struct {
	*Link[P]
	config  DownstreamConfig
	granted *filter.Socket // in the database
	joins   map[addr.Addr]join
	counted int                // joins that MaxGroups bounds
	waiting addr.Map[struct{}] // joins that it has refused
}

// join is what the router's table holds for a group.
type join struct {
	wanted  filter.Filter
	refused Reason // in whole or in part
	counted bool
}

// StartDownstream makes l a downstream link, with its static joins.
func (l *Link[P]) StartDownstream(config DownstreamConfig) *Downstream[P] {
	d := &Downstream[P]{Link: l, config: config, granted: l.proxy.database.table.NewExemptSocket(), joins: map[addr.Addr]join{}}
	for group := range config.Static {
		d.grant(group, filter.Filter{})
	}
	return d
}

// SetQuerier applies the rule of §3 that only the querier forwards.
func (d *Downstream[P]) SetQuerier(querier bool) {
	d.forwarding.Store(querier || d.config.AlwaysForward)
}

// Want takes the router's new filter for a group. It returns why that is refused,
// in whole or in part, unless the last one was refused for the same reason.
func (d *Downstream[P]) Want(group addr.Addr, wanted filter.Filter) Reason {
	if group.Scope() <= addr.LinkScope && !d.proxy.config.reflects(group) {
		return None
	}
	was := d.joins[group].refused
	refused := d.decide(group, wanted)
	if d.counted < d.config.MaxGroups {
		if next, ok := d.waiting.Pop(); ok {
			d.decide(next, d.joins[next].wanted)
		}
	}
	if refused == None || refused == was {
		return None
	}
	d.Counters.refused[refused].Add(1)
	return refused
}

func (d *Downstream[P]) decide(group addr.Addr, wanted filter.Filter) Reason {
	if d.joins[group].counted {
		d.counted--
	}
	d.waiting.Delete(group)

	j, granted := join{wanted: wanted}, d.policy.restrict(group, wanted)
	if granted.Mode != wanted.Mode || !slices.Equal(granted.Sources, wanted.Sources) {
		j.refused = Denied
	}
	switch _, static := d.config.Static[group]; {
	case wanted.Listens() && !d.proxy.config.Carries(group):
		j.refused, granted = OutOfScope, filter.Filter{}
	case !granted.Listens() || static || d.proxy.config.reflects(group):
	case d.config.MaxGroups > 0 && d.counted == d.config.MaxGroups:
		j.refused, granted = GroupLimit, filter.Filter{}
		d.waiting.Put(group)
	default:
		j.counted = true
		d.counted++
	}

	if d.joins[group] = j; !wanted.Listens() {
		delete(d.joins, group)
	}
	d.grant(group, granted)
	return j.refused
}

// grant has the link get f, and its static join of the group.
func (d *Downstream[P]) grant(group addr.Addr, f filter.Filter) {
	f = Union(f, d.config.Static[group])
	d.proxy.index.refile(d.Link, group, d.proxy.database.set(d.granted, group, f), f)
}

// Remove takes the link out of the proxy. No call but Groups may follow.
func (d *Downstream[P]) Remove() {
	d.forwarding.Store(false)
	d.config.Static, d.joins, d.waiting = nil, nil, addr.Map[struct{}]{}
	for _, group := range d.granted.Groups() {
		d.grant(group, filter.Filter{})
	}
}

// GroupView is what a link wants of a group, and what it gets.
type GroupView struct {
	Wanted, Granted filter.Filter
	Refused         Reason
	Static          bool
}

// Groups yields each group that is wanted or static, in no set order.
func (d *Downstream[P]) Groups() iter.Seq2[addr.Addr, GroupView] {
	view := func(group addr.Addr) GroupView {
		_, static := d.config.Static[group]
		return GroupView{d.joins[group].wanted, d.granted.Filter(group), d.joins[group].refused, static}
	}
	return func(yield func(addr.Addr, GroupView) bool) {
		for group := range d.joins {
			if !yield(group, view(group)) {
				return
			}
		}
		for group := range d.config.Static {
			if _, joined := d.joins[group]; !joined && !yield(group, view(group)) {
				return
			}
		}
	}
}
