package proxy

import (
	"iter"
	"maps"
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/router"
)

// DownstreamConfig is the settings that only a downstream link has.
type DownstreamConfig struct {
	MaxGroups     int                         // zero for no limit
	Static        map[addr.Addr]filter.Filter // no policy or limit applies to these
	AlwaysForward bool                        // even while another router is the querier (§3)
}

// Downstream is a link with a router (§2.2), and decides how much of the router's table
// it is granted. It keeps no copy of that table, and looks only at what has changed. Its
// caller makes one call at a time, during which the table stays as it is.
type Downstream[L any] struct {
	*Interface[L]
	Backlog Backlog

	config  DownstreamConfig
	table   *router.Router
	joins   addr.Map[join[L]]
	querier bool
	counted int                // joins that MaxGroups bounds
	waiting addr.Map[struct{}] // joins that a limit has refused
}

// join is what has been decided about a group that is wanted or static.
type join[L any] struct {
	grant
	record  *record[L]          // nil while the link gets nothing
	denied  *addr.Map[struct{}] // the router's sources that the policy does not permit
	paid    int64               // for the sources that the policy adds
	refused Reason              // in whole or in part
	counted bool
}

// StartDownstream makes l a downstream link with its static joins, for an empty table.
func (l *Interface[L]) StartDownstream(config DownstreamConfig, table *router.Router) *Downstream[L] {
	d := &Downstream[L]{Interface: l, config: config, table: table}
	for group := range config.Static {
		d.decide(router.Change{Group: group})
	}
	return d
}

// SetQuerier applies the rule of §3 that only the querier forwards.
func (d *Downstream[L]) SetQuerier(querier bool) {
	d.querier = querier
	d.forwarding.Store(querier || d.config.AlwaysForward)
}

// Changed follows a change of the router's table. It returns why the group is refused,
// in whole or in part, unless it was refused for the same reason before.
func (d *Downstream[L]) Changed(c router.Change) Reason {
	if !d.proxy.Config().heeds(c.Group) && d.joins.Get(c.Group) == nil {
		return None
	}
	was := d.joins.Value(c.Group).refused
	refused := d.decide(c)
	if refused == None || refused == was {
		return None
	}
	d.Counters.refused[slices.Index(JoinReasons[:], refused)].Add(1)
	return refused
}

// Update replaces the link's settings, and decides about each group anew. What it gets
// before and after, it gets all along.
func (d *Downstream[L]) Update(given Policy, config DownstreamConfig) {
	var changes []router.Change
	for group, j := range d.joins.All() {
		changes = append(changes, router.Change{Group: group, Sources: d.listable(group, grant{admitted: true, excludes: j.excludes})})
	}
	for _, group := range slices.AppendSeq(slices.Collect(d.table.Groups()), maps.Keys(config.Static)) {
		if d.joins.Get(group) == nil {
			changes = append(changes, router.Change{Group: group, Sources: slices.Collect(d.table.Sources(group))})
		}
	}
	d.current.Store(d.proxy.policyOf(given))
	d.config = config
	d.SetQuerier(d.querier)
	for _, c := range changes {
		c.Sources = slices.Concat(c.Sources, d.policy().sources(c.Group), config.Static[c.Group].Sources)
		if _, static := config.Static[c.Group]; static || d.joins.Get(c.Group) != nil || d.proxy.Config().heeds(c.Group) {
			d.decide(c)
		}
	}
	d.Retry()
}

// Retry serves the joins that wait, as far as there is room now. It reports whether any was.
func (d *Downstream[L]) Retry() (served bool) {
	for !d.isFull() {
		next, _, ok := d.waiting.Last()
		if !ok || d.decide(router.Change{Group: next}) == GroupLimit {
			break
		}
		served = true
	}
	return served
}

func (d *Downstream[L]) isFull() bool {
	return d.config.MaxGroups > 0 && d.counted >= d.config.MaxGroups
}

func (d *Downstream[L]) decide(c router.Change) Reason {
	group := c.Group
	j, _ := d.joins.Put(group)
	if j.counted {
		d.counted--
	}
	d.waiting.Delete(group)
	d.noteDenied(j, c)

	mode, sources := d.table.Mode(group)
	if !d.proxy.Config().heeds(group) { // It was reflected once.
		mode, sources = filter.Include, 0
	}
	static, isStatic := d.config.Static[group]
	wanted, excludes := mode == filter.Exclude || sources > 0, mode == filter.Exclude
	admitted, denied := sources > j.denied.Len(), j.denied.Len() > 0
	var added []addr.Addr
	if excludes {
		added = d.policy().sources(group)
		admitted, denied = d.judgeAnySource(group, added)
	}
	if j.refused = None; denied {
		j.refused = Denied
	}
	j.counted = admitted && !isStatic && !d.proxy.Config().reflects(group)
	switch {
	case wanted && !d.proxy.Config().Carries(group):
		j.refused, admitted = OutOfScope, false
	case j.counted && d.isFull(), admitted && !d.pay(j, len(added)):
		j.refused, admitted = GroupLimit, false
		d.waiting.Put(group)
	}
	if !admitted {
		j.counted = false
		d.pay(j, 0)
	} else if j.counted {
		d.counted++
	}

	excludes = excludes && admitted
	d.regrant(group, j, grant{admitted, excludes, excludes && d.policy().isOpen(group) || static.Mode == filter.Exclude}, c.Sources)
	refused := j.refused
	if !wanted && !isStatic {
		d.joins.Delete(group)
	}
	return refused
}

func (d *Downstream[L]) noteDenied(j *join[L], c router.Change) {
	for _, source := range c.Sources {
		switch {
		case d.policy().permits(source, c.Group) || !d.table.Names(source, c.Group):
			j.denied.Delete(source)
		case j.denied == nil:
			j.denied = new(addr.Map[struct{}])
			fallthrough
		default:
			j.denied.Put(source)
		}
	}
}

// judgeAnySource reports whether the policy permits some of a join in EXCLUDE mode, and
// whether it denies some. The sources are those that the policy names.
func (d *Downstream[L]) judgeAnySource(group addr.Addr, sources []addr.Addr) (permitted, denied bool) {
	open := d.policy().isOpen(group)
	exception := slices.ContainsFunc(sources, func(source addr.Addr) bool {
		return d.table.Wants(source, group) && d.policy().permits(source, group) != open
	})
	return open || exception, !open || exception
}

// pay reports whether the link's account covers so many sources that no Report named.
func (d *Downstream[L]) pay(j *join[L], sources int) bool {
	due := router.SourceCost*int64(sources) - j.paid
	if due < 0 {
		d.Account.Give(-due)
	} else if !d.Account.Take(due) {
		return false
	}
	j.paid += due
	return true
}

// Remove ends the link's forwarding. Only calls of Purge may follow.
func (d *Downstream[L]) Remove() {
	d.forwarding.Store(false)
	d.removed.Store(true)
}

// Purge takes one of a removed link's groups out of the database. It returns false once
// there is none, and the link holds no more memory.
func (d *Downstream[L]) Purge() bool {
	group, j, ok := d.joins.Last()
	if !ok {
		d.table, d.waiting = nil, addr.Map[struct{}]{}
		d.Account.Close()
		return false
	}
	sources := d.listable(group, j.grant)
	delete(d.config.Static, group)
	d.regrant(group, j, grant{}, sources)
	d.joins.Delete(group)
	return true
}

// GroupView is what a link wants of a group, and what it gets.
type GroupView struct {
	Wanted, Granted filter.Filter
	Refused         Reason
	Static          bool
}

// Groups yields each group that is wanted or static, in no set order.
func (d *Downstream[L]) Groups() iter.Seq2[addr.Addr, GroupView] {
	return func(yield func(addr.Addr, GroupView) bool) {
		for group, j := range d.joins.All() {
			mode, listed := filter.Include, filter.Named
			if j.anySource {
				mode, listed = filter.Exclude, filter.Blocked
			}
			granted := slices.DeleteFunc(d.listable(group, j.grant), func(source addr.Addr) bool { return d.listing(source, group, j.grant) != listed })
			_, static := d.config.Static[group]
			if !yield(group, GroupView{d.table.Filter(group), filter.New(mode, granted), j.refused, static}) {
				return
			}
		}
	}
}
