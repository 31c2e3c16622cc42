package filter

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// SocketID names a socket in the table of every link.
type SocketID uint64

// Index leads from a datagram's addresses to the sockets that may want it. A socket in
// INCLUDE mode is filed under each of its sources, and one in EXCLUDE mode under the
// unspecified source. The zero value is empty.
type Index struct {
	groups addr.Map[addr.Map[[]SocketID]] // each list is sorted
}

var anySourceKey = []addr.Addr{addr.Unspecified}

// Sockets returns those that name the source, and those in EXCLUDE mode.
func (x *Index) Sockets(group, source addr.Addr) (naming, excluding []SocketID) {
	bySource := x.groups.Get(group)
	if source != addr.Unspecified {
		naming = bySource.Value(source)
	}
	return naming, bySource.Value(addr.Unspecified)
}

// move follows a change of one socket's filter. It does nothing to a nil index.
func (x *Index) move(id SocketID, group addr.Addr, removed, added Filter) {
	if x == nil {
		return
	}
	bySource, _ := x.groups.Put(group)
	for _, key := range removed.keys() {
		ids := bySource.Get(key)
		i, _ := slices.BinarySearch(*ids, id)
		if *ids = slices.Delete(*ids, i, i+1); len(*ids) == 0 {
			bySource.Delete(key)
		}
	}
	for _, key := range added.keys() {
		ids, _ := bySource.Put(key)
		i, _ := slices.BinarySearch(*ids, id)
		*ids = slices.Insert(*ids, i, id)
	}
	if bySource.Len() == 0 {
		x.groups.Delete(group)
	}
}

func (f Filter) keys() []addr.Addr {
	if f.Mode == Exclude {
		return anySourceKey
	}
	return f.Sources
}

// SetIndex has the socket keep its filters in x from now on, or with nil in no index.
func (s *Socket) SetIndex(x *Index, id SocketID) {
	if s.index, s.id = x, id; x == nil {
		return
	}
	for group, f := range s.filters.All() {
		x.move(id, group, Filter{}, **f)
	}
}
