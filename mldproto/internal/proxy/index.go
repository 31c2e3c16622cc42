package proxy

import (
	"iter"
	"slices"
	"sync"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// index leads from a packet's addresses to the downstream links that want it. A
// link in INCLUDE mode is filed under each of its sources, and one in EXCLUDE mode
// under the unspecified source, so a link that wants neither is never looked at.
type index[P any] struct {
	mu      sync.RWMutex
	members map[channel][]member[P]
}

type channel struct{ source, group addr.Addr }

type member[P any] struct {
	link     *Link[P]
	excluded []addr.Addr // sorted
}

// links yields the links that want a packet, with the lock held.
func (x *index[P]) links(source, group addr.Addr) iter.Seq[*Link[P]] {
	return func(yield func(*Link[P]) bool) {
		x.mu.RLock()
		defer x.mu.RUnlock()
		for _, key := range [...]channel{{source, group}, {group: group}} {
			for _, m := range x.members[key] {
				if (m.excluded == nil || filter.Filter{Mode: filter.Exclude, Sources: m.excluded}.Admits(source)) && !yield(m.link) {
					return
				}
			}
		}
	}
}

// refile moves a link from one filter to another in one step, so that a source
// which both admit is never missed.
func (x *index[P]) refile(l *Link[P], group addr.Addr, from, to filter.Filter) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if from.Mode == filter.Exclude {
		x.removeLocked(channel{group: group}, l)
	}
	for _, source := range includedOnlyBy(from, to) {
		x.removeLocked(channel{source, group}, l)
	}
	if to.Mode == filter.Exclude {
		x.addLocked(channel{group: group}, member[P]{l, to.Sources})
	}
	for _, source := range includedOnlyBy(to, from) {
		x.addLocked(channel{source, group}, member[P]{link: l})
	}
}

// includedOnlyBy returns the sources in a's Include List that are not in b's.
func includedOnlyBy(a, b filter.Filter) []addr.Addr {
	switch {
	case a.Mode == filter.Exclude:
		return nil
	case b.Mode == filter.Exclude:
		return a.Sources
	}
	return slices.DeleteFunc(slices.Clone(a.Sources), b.Admits)
}

func (x *index[P]) addLocked(key channel, m member[P]) { x.members[key] = append(x.members[key], m) }

func (x *index[P]) removeLocked(key channel, l *Link[P]) {
	switch left := slices.DeleteFunc(x.members[key], func(m member[P]) bool { return m.link == l }); {
	case len(left) == 0:
		delete(x.members, key)
	case len(left) < cap(left)/4:
		x.members[key] = slices.Clone(left)
	default:
		x.members[key] = left
	}
}
