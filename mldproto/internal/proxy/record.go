package proxy

import (
	"cmp"
	"iter"
	"slices"
	"sync"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// record is the links that get one group. A link that neither names a packet's source
// nor takes any source is never looked at. Its lock is held for one source at a time,
// so a packet does not wait for a long list to change.
type record[L any] struct {
	holders int // under the database's lock

	mu        sync.RWMutex
	named     addr.Map[*interfaces[L]] // by source
	anySource []excluder[L]            // sorted by link
}

// interfaces is sorted. Most sources have one link, and then share its own list of one.
type interfaces[L any] []*Interface[L]

// excluder is a link that gets any source but those that it blocks.
type excluder[L any] struct {
	link    *Interface[L]
	blocked *addr.Map[struct{}]
}

func (ls *interfaces[L]) search(l *Interface[L]) (int, bool) {
	if ls == nil {
		return 0, false
	}
	return slices.BinarySearchFunc(*ls, l, func(a, b *Interface[L]) int { return cmp.Compare(a.id, b.id) })
}

func (r *record[L]) searchLocked(l *Interface[L]) (int, bool) {
	return slices.BinarySearchFunc(r.anySource, l, func(a excluder[L], b *Interface[L]) int { return cmp.Compare(a.link.id, b.id) })
}

// links yields each link that gets a source once, with the lock held. A nil record has none.
func (r *record[L]) links(source addr.Addr) iter.Seq[*Interface[L]] {
	return func(yield func(*Interface[L]) bool) {
		if r == nil {
			return
		}
		r.mu.RLock()
		defer r.mu.RUnlock()
		named := r.named.Value(source)
		if named != nil {
			for _, l := range *named {
				if !yield(l) {
					return
				}
			}
		}
		for _, e := range r.anySource {
			if _, done := named.search(e.link); !done && e.blocked.Get(source) == nil && !yield(e.link) {
				return
			}
		}
	}
}

// list sets one link's listing of a source. It can block only if it takes any source.
func (r *record[L]) list(l *Interface[L], source addr.Addr, listing filter.Listing) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i, ok := r.searchLocked(l); ok && listing == filter.Blocked {
		r.anySource[i].blocked.Put(source)
	} else if ok {
		r.anySource[i].blocked.Delete(source)
	}

	named := r.named.Value(source)
	switch i, was := named.search(l); {
	case was == (listing == filter.Named):
	case named == nil:
		stored, _ := r.named.Put(source)
		*stored = &l.alone
	case !was && len(*named) == 1:
		two := slices.Insert(slices.Clip(*named), i, l)
		*r.named.Get(source) = &two
	case !was:
		*named = slices.Insert(*named, i, l)
	case len(*named) == 1:
		r.named.Delete(source)
	case len(*named) == 2:
		*r.named.Get(source) = &(*named)[1-i].alone
	default:
		*named = without(*named, i)
	}
}

// setAnySource has a link begin to take any source but those blocked, or with nil end
// that. It returns the sources that all such links may have begun or ceased to block.
func (r *record[L]) setAnySource(l *Interface[L], blocked *addr.Map[struct{}]) []addr.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.blockedLocked(nil)
	if i, _ := r.searchLocked(l); blocked != nil {
		r.anySource = slices.Insert(r.anySource, i, excluder[L]{l, blocked})
	} else {
		r.anySource = without(r.anySource, i)
	}
	return r.blockedLocked(before)
}

// blockedLocked appends a list that has all sources that every link blocks. Any one
// link's list will do, so it takes the shorter of two.
func (r *record[L]) blockedLocked(sources []addr.Addr) []addr.Addr {
	if len(r.anySource) == 0 {
		return sources
	}
	first, last := r.anySource[0].blocked, r.anySource[len(r.anySource)-1].blocked
	if last.Len() < first.Len() {
		first = last
	}
	return slices.AppendSeq(sources, first.Keys())
}

// demand returns what the links together ask of a source, and whether any of them takes
// any source. A nil record asks for nothing.
func (r *record[L]) demand(source addr.Addr) (_ demand, anySource bool) {
	if r == nil {
		return demand{}, false
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	named := r.named.Get(source) != nil
	wants := func(e excluder[L]) bool { return e.blocked.Get(source) == nil }
	return demand{named || slices.ContainsFunc(r.anySource, wants), named}, len(r.anySource) > 0
}

// sources returns all that the links together may list.
func (r *record[L]) sources() []addr.Addr {
	if r == nil {
		return nil
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.blockedLocked(slices.Collect(r.named.Keys()))
}

// without removes one element, and gives back room that is no longer needed.
func without[List ~[]E, E any](list List, i int) List {
	if list = slices.Delete(list, i, i+1); len(list) < cap(list)/4 {
		return slices.Clone(list)
	}
	return list
}
