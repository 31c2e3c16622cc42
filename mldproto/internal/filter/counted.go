package filter

import "github.com/tapmld/tapmld/mldproto/internal/addr"

// JoinPlain counts a join that names no socket, as netstack's do, as one more
// socket in EXCLUDE{}.
func (t *Table) JoinPlain(group addr.Addr) (Change, error) {
	if err := t.allow(group, Exclude, 0); err != nil {
		return Change{}, err
	}
	t.plain[group]++
	return t.apply(group, edit{members: 1, excluders: 1}), nil
}

// LeavePlain undoes one JoinPlain.
func (t *Table) LeavePlain(group addr.Addr) (Change, error) {
	if !release(t.plain, group) {
		return Change{}, ErrNotJoined
	}
	return t.apply(group, edit{members: -1, excluders: -1}), nil
}

// JoinOwn counts a join that IPv6 makes for itself, such as a solicited-node
// group. The node would be unreachable without it, so no limit applies.
func (t *Table) JoinOwn(group addr.Addr) (Change, error) {
	t.own[group]++
	return t.apply(group, edit{excluders: 1}), nil
}

// LeaveOwn undoes one JoinOwn.
func (t *Table) LeaveOwn(group addr.Addr) (Change, error) {
	if !release(t.own, group) {
		return Change{}, ErrNotJoined
	}
	return t.apply(group, edit{excluders: -1}), nil
}

// release takes one off a count, and returns false if it was zero.
func release(counts map[addr.Addr]int, group addr.Addr) bool {
	n := counts[group]
	if n > 1 {
		counts[group]--
	} else {
		delete(counts, group)
	}
	return n > 0
}
