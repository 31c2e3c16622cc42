package filter

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Socket is the filters that one socket has on one interface (§4.1).
type Socket struct {
	table   *Table
	filters addr.Map[*Filter]
	exempt  bool

	index *Index   // nil for none
	id    SocketID // in the index
}

// anySource is shared by all filters in EXCLUDE{}, and never written to.
var anySource = &Filter{Mode: Exclude}

// NewSocket returns a socket that listens to nothing.
func (t *Table) NewSocket() *Socket { return &Socket{table: t} }

// NewExemptSocket returns a socket that no limit refuses, for the groups that
// the protocol itself needs.
func (t *Table) NewExemptSocket() *Socket {
	s := t.NewSocket()
	s.exempt = true
	return s
}

// Filter returns the socket's filter for group. The list is valid until the
// filter next changes. A nil socket listens to nothing.
func (s *Socket) Filter(group addr.Addr) Filter {
	if s != nil {
		if f := s.filters.Value(group); f != nil {
			return *f
		}
	}
	return Filter{}
}

// Len returns how many groups the socket listens to.
func (s *Socket) Len() int { return s.filters.Len() }

// Groups returns the groups that the socket listens to.
func (s *Socket) Groups() []addr.Addr {
	if s == nil {
		return nil
	}
	return slices.AppendSeq(make([]addr.Addr, 0, s.filters.Len()), s.filters.Keys())
}

// Set is IPv6MulticastListen (§3). The socket keeps f's list.
func (s *Socket) Set(group addr.Addr, f Filter) (Change, error) {
	if f.Listens() && !s.exempt {
		if err := s.table.allow(group, f.Mode, len(f.Sources)); err != nil {
			return Change{}, err
		}
	}
	old := s.store(group, f)
	s.index.move(s.id, group, old, f)
	return s.table.apply(group, edit{
		members: step(old.Listens(), f.Listens()), excluders: step(old.Mode == Exclude, f.Mode == Exclude), removed: old, added: f,
	}), nil
}

// Join is MCAST_JOIN_GROUP.
func (s *Socket) Join(group addr.Addr) (Change, error) {
	if s.Filter(group).Listens() {
		return Change{}, ErrAlreadyJoined
	}
	return s.Set(group, *anySource)
}

// Leave is MCAST_LEAVE_GROUP. It drops a filter of either mode.
func (s *Socket) Leave(group addr.Addr) (Change, error) {
	if !s.Filter(group).Listens() {
		return Change{}, ErrNotJoined
	}
	return s.Set(group, Filter{})
}

// AddSource is MCAST_JOIN_SOURCE_GROUP in INCLUDE mode, and MCAST_BLOCK_SOURCE
// in EXCLUDE mode.
func (s *Socket) AddSource(group addr.Addr, mode Mode, source addr.Addr) (Change, error) {
	f := s.Filter(group)
	if mode == Include && !f.Listens() {
		return s.Set(group, Filter{Include, []addr.Addr{source}})
	}
	if err := f.editableIn(mode); err != nil {
		return Change{}, err
	}
	i, listed := f.search(source)
	if listed {
		return Change{}, ErrDuplicateSource
	}
	if err := s.table.allow(group, mode, len(f.Sources)+1); err != nil {
		return Change{}, err
	}
	s.store(group, Filter{mode, slices.Insert(f.Sources, i, source)})
	one := Filter{mode, []addr.Addr{source}}
	if mode == Include {
		s.index.move(s.id, group, Filter{}, one)
	}
	return s.table.apply(group, edit{added: one}), nil
}

// RemoveSource is MCAST_LEAVE_SOURCE_GROUP in INCLUDE mode, and
// MCAST_UNBLOCK_SOURCE in EXCLUDE mode.
func (s *Socket) RemoveSource(group addr.Addr, mode Mode, source addr.Addr) (Change, error) {
	f := s.Filter(group)
	if err := f.editableIn(mode); err != nil {
		return Change{}, err
	}
	i, listed := f.search(source)
	if !listed {
		return Change{}, ErrNoSuchSource
	}
	f.Sources = slices.Delete(f.Sources, i, i+1)
	s.store(group, f)
	one := Filter{mode, []addr.Addr{source}}
	if mode == Include {
		s.index.move(s.id, group, one, Filter{})
	}
	return s.table.apply(group, edit{members: step(true, f.Listens()), removed: one}), nil
}

// editableIn applies RFC 3678 §4.1.3: calls for single sources never change
// the mode. Linux lets them while the list is empty.
func (f Filter) editableIn(mode Mode) error {
	switch {
	case !f.Listens():
		return ErrNotJoined
	case f.Mode != mode:
		return ErrWrongMode
	}
	return nil
}

// store returns the filter that f replaces.
func (s *Socket) store(group addr.Addr, f Filter) (old Filter) {
	stored, added := s.filters.Put(group)
	if !added {
		old = **stored
	}
	switch {
	case !f.Listens():
		s.filters.Delete(group)
	case len(f.Sources) == 0:
		*stored = anySource
	default:
		*stored = &Filter{f.Mode, f.Sources}
	}
	return old
}
