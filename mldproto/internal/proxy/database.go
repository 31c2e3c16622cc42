package proxy

import (
	"slices"
	"sync"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// database is the membership database (§4.1): for each group, the links that get it.
// It tells both where a packet goes and what to ask for upstream. The zero value is empty.
type database[L any] struct {
	mu     sync.RWMutex
	groups addr.Map[*record[L]]
}

// get returns nil for a group that no link gets.
func (db *database[L]) get(group addr.Addr) *record[L] {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.groups.Value(group)
}

// hold returns the group's record, which stays until each hold has had its release.
func (db *database[L]) hold(group addr.Addr) *record[L] {
	db.mu.Lock()
	defer db.mu.Unlock()
	r, added := db.groups.Put(group)
	if added {
		*r = new(record[L])
	}
	(*r).holders++
	return *r
}

func (db *database[L]) release(group addr.Addr, r *record[L]) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if r.holders--; r.holders == 0 {
		db.groups.Delete(group)
	}
}

func (db *database[L]) all() []addr.Addr {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return slices.AppendSeq(make([]addr.Addr, 0, db.groups.Len()), db.groups.Keys())
}
