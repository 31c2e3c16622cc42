package addr

import (
	"iter"
	"slices"
)

const (
	scanLimit = 8   // entries up to which a Map is searched without an index
	pageSize  = 128 // entries that are allocated together
)

// Map is a map for source lists and groups. Most lists hold one or two entries,
// where a built-in map costs several times the memory. A table of groups may hold a
// million, where a built-in map spends its time on growing and on cache misses. The
// zero value is empty, and a nil *Map can be read.
//
// A pointer to a value is valid until the map next changes.
type Map[V any] struct {
	entries []entry[V] // the first page, which grows by a quarter at a time
	large   *large[V]  // nil while the map is small
}

// large is what only a map past scanLimit needs.
type large[V any] struct {
	index index
	pages []*[pageSize]entry[V] // after the first; growing never copies them
	size  int
}

type entry[V any] struct {
	value V
	key   Addr
}

// Len returns the number of entries.
func (m *Map[V]) Len() int {
	switch {
	case m == nil:
		return 0
	case m.large == nil:
		return len(m.entries)
	default:
		return m.large.size
	}
}

// Get returns the value for key, or nil.
func (m *Map[V]) Get(key Addr) *V {
	if _, e := m.find(key); e != nil {
		return &e.value
	}
	return nil
}

// Value returns a copy of the value for key, or the zero value.
func (m *Map[V]) Value(key Addr) (value V) {
	if _, e := m.find(key); e != nil {
		value = e.value
	}
	return value
}

// Put returns the value for key, and whether it had to add it as a zero value.
func (m *Map[V]) Put(key Addr) (value *V, added bool) {
	if _, e := m.find(key); e != nil {
		return &e.value, false
	}
	last := m.Len()
	if last == scanLimit && m.large == nil {
		m.large = &large[V]{size: last}
		m.reindex()
	}
	if last < pageSize {
		if last == cap(m.entries) {
			m.fitFirstPage()
		}
		m.entries = m.entries[:last+1]
	} else if last/pageSize > len(m.large.pages) {
		m.large.pages = append(m.large.pages, new([pageSize]entry[V]))
	}
	if l := m.large; l != nil {
		if l.size++; l.size > room(len(l.index)) {
			l.index = l.index.doubled()
		}
		l.index.add(hash(key), last)
	}
	e := m.at(last)
	e.key = key
	return &e.value, true
}

// Delete removes key, if it is there.
func (m *Map[V]) Delete(key Addr) {
	if i, e := m.find(key); e != nil {
		m.remove(i)
		m.shrink()
	}
}

// Last returns the entry that is cheapest to delete, or false if there is none.
func (m *Map[V]) Last() (key Addr, value *V, ok bool) {
	if m.Len() == 0 {
		return key, nil, false
	}
	e := m.at(m.Len() - 1)
	return e.key, &e.value, true
}

// DeleteFunc calls del once for each entry, and removes those for which it
// returns true. It may change the values it keeps.
func (m *Map[V]) DeleteFunc(del func(Addr, *V) bool) {
	if m.Len() == 0 {
		return
	}
	for i := m.Len() - 1; i >= 0; i-- {
		if e := m.at(i); del(e.key, &e.value) {
			m.remove(i)
		}
	}
	m.shrink()
}

// All yields the entries in no set order. The loop may change values only.
func (m *Map[V]) All() iter.Seq2[Addr, *V] {
	return func(yield func(Addr, *V) bool) {
		for i := range m.Len() {
			if e := m.at(i); !yield(e.key, &e.value) {
				return
			}
		}
	}
}

// Keys yields the keys in no set order. The loop may not change the map.
func (m *Map[V]) Keys() iter.Seq[Addr] {
	return func(yield func(Addr) bool) {
		for key := range m.All() {
			if !yield(key) {
				return
			}
		}
	}
}

func (m *Map[V]) at(i int) *entry[V] {
	if i < pageSize {
		return &m.entries[i]
	}
	return &m.large.pages[i/pageSize-1][i%pageSize]
}

// find returns the entry for key with its position, or nil.
func (m *Map[V]) find(key Addr) (int, *entry[V]) {
	if m == nil {
		return 0, nil
	}
	if m.large == nil {
		for i := range m.entries {
			if e := &m.entries[i]; e.key == key {
				return i, e
			}
		}
		return 0, nil
	}
	x, h := m.large.index, hash(key)
	for i := x.home(h); x[i] != (slot{}); i = x.next(i) {
		if at := int(x[i].position - 1); x[i].hash == h && m.at(at).key == key {
			return at, m.at(at)
		}
	}
	return 0, nil
}

// remove moves the last entry into place i.
func (m *Map[V]) remove(i int) {
	last := m.Len() - 1
	gone, moved := m.at(i), m.at(last)
	if l := m.large; l != nil {
		if l.index.remove(hash(gone.key), i); i != last {
			l.index.move(hash(moved.key), last, i)
		}
		l.size--
	}
	*gone = *moved
	*moved = entry[V]{}
	if last < pageSize {
		m.entries = m.entries[:last]
	}
}

func (m *Map[V]) fitFirstPage() {
	n := len(m.entries)
	m.entries = append(make([]entry[V], 0, min(pageSize, n+n/4+1)), m.entries...)
}

// shrink gives back unused room, so that a limit on entries bounds memory too.
func (m *Map[V]) shrink() {
	if n := len(m.entries); cap(m.entries) > n+n/2+2 {
		m.fitFirstPage()
	}
	l := m.large
	if l == nil {
		return
	}
	// A little room is kept, so that one entry that comes and goes does not cost a page.
	kept := min(len(l.pages), (l.size+pageSize/8)/pageSize)
	clear(l.pages[kept:])
	if l.pages = l.pages[:kept]; l.size+l.size/4 > room(len(l.index)/2) {
		return
	}
	if l.pages = slices.Clone(l.pages); l.size <= scanLimit {
		m.large = nil
	} else {
		m.reindex()
	}
}

func (m *Map[V]) reindex() {
	x := newSlots(slotsFor(m.Len()))
	for i := range m.Len() {
		x.add(hash(m.at(i).key), i)
	}
	m.large.index = x
}
