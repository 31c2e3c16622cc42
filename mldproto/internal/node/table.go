package node

import (
	"iter"
	"slices"
	"sync"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// A table has an index of its sockets from when it has more than manySockets, until it
// has only fewSockets. Without one, asking each socket is as quick, and takes no memory.
const manySockets, fewSockets = 16, 4

// Table is what this node and each of its sockets want of the link. It has a
// lock of its own, so that a datagram never waits for protocol work. Only the
// node writes to it, so the node's other parts read it with no lock.
type Table struct {
	mu      sync.RWMutex
	groups  *filter.Table
	sockets map[filter.SocketID]*filter.Socket
	index   *filter.Index
}

func newTable(config filter.Config) *Table {
	return &Table{groups: filter.NewTable(config), sockets: map[filter.SocketID]*filter.Socket{}}
}

// Has reports whether the node listens to group.
func (t *Table) Has(group addr.Addr) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.groups.Has(group)
}

// Holders reports whether group is joined by users, and by IPv6 itself.
func (t *Table) Holders(group addr.Addr) (users, own bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.groups.Holders(group)
}

// Receives reports whether the node listens to group for itself, and not only on
// behalf of other links.
func (t *Table) Receives(group addr.Addr) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.groups.Receives(group)
}

// CheckMode fails if strict SSM rules the mode out for group.
func (t *Table) CheckMode(group addr.Addr, mode filter.Mode) error {
	return t.groups.CheckMode(group, mode)
}

// Refuses reports whether the node listens to group, but not to source.
func (t *Table) Refuses(group, source addr.Addr) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.groups.Refuses(group, source)
}

// Admitting appends the sockets whose filters admit a datagram. It returns false if it
// cannot tell by looking at no more than limit of them.
func (t *Table) Admitting(group, source addr.Addr, limit int, ids []filter.SocketID) ([]filter.SocketID, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.index == nil && len(t.sockets) > limit {
		return ids, false
	} else if t.index == nil {
		for id, s := range t.sockets {
			if s.Filter(group).Admits(source) {
				ids = append(ids, id)
			}
		}
		return ids, true
	}
	naming, excluding := t.index.Sockets(group, source)
	if len(naming)+len(excluding) > limit {
		return ids, false
	}
	for _, id := range excluding {
		if t.sockets[id].Filter(group).Admits(source) {
			ids = append(ids, id)
		}
	}
	return append(ids, naming...), true
}

// SocketAdmits applies one socket's filter, and reports whether it has one.
func (t *Table) SocketAdmits(id filter.SocketID, group, source addr.Addr) (admitted, listening bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	f := t.sockets[id].Filter(group)
	return f.Admits(source), f.Listens()
}

// SocketFilter returns a copy of one socket's filter.
func (t *Table) SocketFilter(id filter.SocketID, group addr.Addr) filter.Filter {
	t.mu.RLock()
	defer t.mu.RUnlock()
	f := t.sockets[id].Filter(group)
	return filter.Filter{Mode: f.Mode, Sources: slices.Clone(f.Sources)}
}

// SocketGroups returns the groups that one socket listens to.
func (t *Table) SocketGroups(id filter.SocketID) []addr.Addr {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.sockets[id].Groups()
}

// All yields each group with what the node wants of it, in no set order.
func (t *Table) All() iter.Seq2[addr.Addr, filter.Filter] {
	return func(yield func(addr.Addr, filter.Filter) bool) {
		t.mu.RLock()
		defer t.mu.RUnlock()
		for group := range t.groups.Groups() {
			if !yield(group, t.groups.Filter(group, nil)) {
				return
			}
		}
	}
}

// Edit is a change to one group of a table, for [Node.Edit].
type Edit func(t *Table, group addr.Addr) (filter.Change, error)

// The edits of the joins that name no socket.
var (
	JoinPlain  Edit = func(t *Table, g addr.Addr) (filter.Change, error) { return t.groups.JoinPlain(g) }
	LeavePlain Edit = func(t *Table, g addr.Addr) (filter.Change, error) { return t.groups.LeavePlain(g) }
	joinOwn    Edit = func(t *Table, g addr.Addr) (filter.Change, error) { return t.groups.JoinOwn(g) }
	LeaveOwn   Edit = func(t *Table, g addr.Addr) (filter.Change, error) { return t.groups.LeaveOwn(g) }
)

// SocketEdit is a call on one socket's filters, such as [filter.Socket.Join].
type SocketEdit func(s *filter.Socket, group addr.Addr) (filter.Change, error)

// OnSocket returns the edit that makes a call on the socket id.
func OnSocket(id filter.SocketID, call SocketEdit) Edit {
	return func(t *Table, group addr.Addr) (filter.Change, error) {
		s := t.sockets[id]
		if s == nil {
			s = t.groups.NewSocket()
			s.SetIndex(t.index, id)
			t.sockets[id] = s
		}
		change, err := call(s, group)
		if s.Len() == 0 {
			delete(t.sockets, id)
		}
		switch n := len(t.sockets); {
		case n > manySockets && t.index == nil:
			t.setIndex(new(filter.Index))
		case n <= fewSockets && t.index != nil:
			t.setIndex(nil)
		}
		return change, err
	}
}

func (t *Table) setIndex(x *filter.Index) {
	t.index = x
	for id, s := range t.sockets {
		s.SetIndex(x, id)
	}
}

// detached returns the edit that makes a call on a socket with no ID.
func detached(call func(addr.Addr) (filter.Change, error)) Edit {
	return func(_ *Table, group addr.Addr) (filter.Change, error) { return call(group) }
}

func (t *Table) apply(group addr.Addr, edit Edit) (filter.Change, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return edit(t, group)
}
