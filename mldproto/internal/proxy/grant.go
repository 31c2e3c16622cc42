package proxy

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// grant is all that decides which sources a link gets, beside their own records.
type grant struct {
	admitted  bool // the router's table counts
	excludes  bool // and is in EXCLUDE mode
	anySource bool
}

// listing returns how the link lists a source under a grant.
func (d *Downstream[L]) listing(source, group addr.Addr, g grant) filter.Listing {
	got := d.policy().restrict(source, group, demand{g.admitted && d.table.Wants(source, group), d.table.Names(source, group)})
	if static := d.config.Static[group]; static.Admits(source) {
		got = demand{true, got.named || static.Mode == filter.Include}
	}
	return got.listing(g.anySource)
}

// listable returns the sources that a grant may list, some perhaps twice.
func (d *Downstream[L]) listable(group addr.Addr, g grant) []addr.Addr {
	sources := slices.Clone(d.config.Static[group].Sources)
	if g.admitted {
		sources = slices.AppendSeq(sources, d.table.Sources(group))
	}
	if g.excludes {
		sources = append(sources, d.policy().sources(group)...)
	}
	return sources
}

// regrant brings the database up to date with a grant, and with the sources that have
// changed. It adds before it takes away, so that no packet is missed in between.
func (d *Downstream[L]) regrant(group addr.Addr, j *join[L], g grant, sources []addr.Addr) {
	old := j.grant
	_, isStatic := d.config.Static[group]
	gets := g.admitted || isStatic
	if j.grant = g; j.record == nil && !gets {
		return
	}
	if g != old || j.record == nil {
		sources = append(sources, d.listable(group, grant{admitted: old.admitted || g.admitted, excludes: old.excludes || g.excludes})...)
	}
	if j.record == nil {
		j.record = d.proxy.database.hold(group)
	}

	var unnamed []filter.Listed
	for _, source := range sources {
		if listing := d.listing(source, group, g); listing == filter.Named {
			j.record.list(d.Interface, source, listing)
		} else {
			unnamed = append(unnamed, filter.Listed{Source: source, Listing: listing})
		}
	}
	if g.anySource != old.anySource {
		sources = append(sources, j.record.setAnySource(d.Interface, blockedOf(g, unnamed))...)
	}
	for _, l := range unnamed {
		j.record.list(d.Interface, l.Source, l.Listing)
	}

	d.Backlog.add(News{Group: group, sources: sources, anySource: g.anySource != old.anySource})
	if !gets {
		d.proxy.database.release(group, j.record)
		j.record = nil
	}
}

// blockedOf returns nil unless the grant is for any source.
func blockedOf(g grant, sources []filter.Listed) *addr.Map[struct{}] {
	if !g.anySource {
		return nil
	}
	blocked := new(addr.Map[struct{}])
	for _, l := range sources {
		if l.Listing == filter.Blocked {
			blocked.Put(l.Source)
		}
	}
	return blocked
}
