package proxy

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// Policy is what may cross one link, in either direction.
type Policy struct {
	Allow   []Channel // empty to allow all; it does not apply to link-scope groups
	Deny    []Channel
	Reflect bool // the reflected groups cross this link, though it is the upstream one
}

// policy is a Policy that is quick to ask. Links may share one.
type policy struct {
	given       Policy
	allow, deny Channels
}

func newPolicy(p Policy) *policy { return &policy{p, NewChannels(p.Allow), NewChannels(p.Deny)} }

func (p *policy) equals(q Policy) bool {
	return slices.Equal(p.given.Allow, q.Allow) && slices.Equal(p.given.Deny, q.Deny) && p.given.Reflect == q.Reflect
}

func (p *policy) permits(source, group addr.Addr) bool {
	return (len(p.allow) == 0 || group.Scope() <= addr.LinkScope || p.allow.has(source, group)) && !p.deny.has(source, group)
}

// isOpen reports whether the sources of group that no list names are permitted.
func (p *policy) isOpen(group addr.Addr) bool { return p.permits(addr.Unspecified, group) }

// sources returns those that the lists name for group, some perhaps twice.
func (p *policy) sources(group addr.Addr) []addr.Addr {
	return slices.AppendSeq(slices.Collect(p.allow.sources(group)), p.deny.sources(group))
}

// demand is what is asked of one source.
type demand struct {
	wanted bool
	named  bool // by its own address, and not only as any source
}

// restrict returns the part of d that the policy permits. Where it does not permit any
// source, a join for any source stands for one that names those it does permit.
func (p *policy) restrict(source, group addr.Addr, d demand) demand {
	if !d.wanted || !p.permits(source, group) {
		return demand{}
	}
	return demand{true, d.named || !p.isOpen(group)}
}

// listing returns how to list a source, given whether any source is wanted.
func (d demand) listing(anySource bool) filter.Listing {
	switch {
	case d.named:
		return filter.Named
	case anySource && !d.wanted:
		return filter.Blocked
	default:
		return filter.Unlisted
	}
}

// Union returns the filter that admits what either of two does.
func Union(a, b filter.Filter) filter.Filter {
	mode := max(a.Mode, b.Mode)
	return filter.New(mode, slices.DeleteFunc(slices.Concat(a.Sources, b.Sources), func(source addr.Addr) bool {
		return (a.Admits(source) || b.Admits(source)) == (mode == filter.Exclude)
	}))
}
