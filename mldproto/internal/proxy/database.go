package proxy

import (
	"sync"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// database is the membership database (§4.1). The links merge as the sockets of
// one interface do, so it is a table in which each link has a socket.
type database struct {
	mu    sync.Mutex
	table *filter.Table
	news  *addr.Map[struct{}] // groups that the upstream link is behind on; nil without one
}

func newDatabase() *database { return &database{table: filter.NewTable(filter.Config{})} }

// set replaces one link's filter, and returns the filter that it had.
func (d *database) set(link *filter.Socket, group addr.Addr, f filter.Filter) (old filter.Filter) {
	d.mu.Lock()
	defer d.mu.Unlock()
	old = link.Filter(group)
	change, _ := link.Set(group, f) // No limit applies.
	if !change.None() {
		d.noteLocked(group)
	}
	return old
}

func (d *database) noteLocked(group addr.Addr) {
	if d.news != nil && group.Scope() > addr.LinkScope {
		d.news.Put(group)
	}
}

// startNews makes every group news.
func (d *database) startNews() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.news = new(addr.Map[struct{}])
	for group := range d.table.Groups() {
		d.noteLocked(group)
	}
}

func (d *database) stopNews() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.news = nil
}

func (d *database) hasNews() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.news.Len() > 0
}

// takeNews returns a group that has changed, with its merged filter.
func (d *database) takeNews() (group addr.Addr, merged filter.Filter, ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if group, ok = d.news.Pop(); ok {
		merged = d.table.Filter(group, nil)
	}
	return group, merged, ok
}
