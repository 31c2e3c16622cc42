package addr

import "iter"

// scanLimit is the size up to which a Map is searched without an index.
const scanLimit = 8

// Map is a map for source lists. Most hold one or two entries, where a
// built-in map costs several times the memory; a few hold thousands, where
// look-ups must stay constant in time. The zero value is empty, and a nil
// *Map can be read.
//
// A pointer to a value is valid until the next Put, Delete or DeleteFunc.
type Map[V any] struct {
	entries []entry[V]
	index   map[Addr]int32 // nil up to scanLimit entries
}

type entry[V any] struct {
	value V
	key   Addr
}

// Len returns the number of entries.
func (m *Map[V]) Len() int {
	if m == nil {
		return 0
	}
	return len(m.entries)
}

// Get returns the value for key, or nil.
func (m *Map[V]) Get(key Addr) *V {
	if i, ok := m.find(key); ok {
		return &m.entries[i].value
	}
	return nil
}

// Put returns the value for key, and whether it had to add it as a zero value.
func (m *Map[V]) Put(key Addr) (value *V, added bool) {
	if v := m.Get(key); v != nil {
		return v, false
	}
	last := len(m.entries)
	m.entries = append(m.entries, entry[V]{key: key})
	if m.index != nil {
		m.index[key] = int32(last)
	} else {
		m.reindex()
	}
	return &m.entries[last].value, true
}

// Delete removes key, if it is there.
func (m *Map[V]) Delete(key Addr) {
	if i, ok := m.find(key); ok {
		m.remove(i)
		m.shrink()
	}
}

// Pop removes some entry and returns its key, or false if there is none.
func (m *Map[V]) Pop() (key Addr, ok bool) {
	if m.Len() == 0 {
		return key, false
	}
	key = m.entries[len(m.entries)-1].key
	m.Delete(key)
	return key, true
}

// DeleteFunc calls del once for each entry, and removes those for which it
// returns true. It may change the values it keeps.
func (m *Map[V]) DeleteFunc(del func(Addr, *V) bool) {
	if m.Len() == 0 {
		return
	}
	for i := len(m.entries) - 1; i >= 0; i-- {
		if e := &m.entries[i]; del(e.key, &e.value) {
			m.remove(i)
		}
	}
	m.shrink()
}

// All yields the entries in no set order. The loop may change values only.
func (m *Map[V]) All() iter.Seq2[Addr, *V] {
	return func(yield func(Addr, *V) bool) {
		for i := range m.Len() {
			if e := &m.entries[i]; !yield(e.key, &e.value) {
				return
			}
		}
	}
}

func (m *Map[V]) find(key Addr) (int, bool) {
	if m == nil {
		return 0, false
	}
	if m.index != nil {
		i, ok := m.index[key]
		return int(i), ok
	}
	for i := range m.entries {
		if m.entries[i].key == key {
			return i, true
		}
	}
	return 0, false
}

// remove moves the last entry into place i.
func (m *Map[V]) remove(i int) {
	last := len(m.entries) - 1
	if m.index != nil {
		m.index[m.entries[last].key] = int32(i)
		delete(m.index, m.entries[i].key)
	}
	m.entries[i] = m.entries[last]
	m.entries[last] = entry[V]{}
	m.entries = m.entries[:last]
}

// shrink gives back unused room, so that a limit on entries bounds memory too.
func (m *Map[V]) shrink() {
	if cap(m.entries) > scanLimit && len(m.entries) < cap(m.entries)/4 {
		m.entries = append([]entry[V](nil), m.entries...)
		m.reindex()
	}
}

func (m *Map[V]) reindex() {
	m.index = nil
	if len(m.entries) > scanLimit {
		m.index = make(map[Addr]int32, len(m.entries))
		for i := range m.entries {
			m.index[m.entries[i].key] = int32(i)
		}
	}
}
