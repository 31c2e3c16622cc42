package proxy

import (
	"slices"
	"sync"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

// Metrics name the first labelledPeers peers that are ever heard, and add up the rest
// under a label that no device can have.
const (
	labelledPeers = 32
	otherPeers    = "other peers"
)

// roster lists the links, and keeps the counts of the peers that have gone.
type roster struct {
	audience audience

	mu       sync.Mutex
	list     []*entry
	departed map[string]map[string]uint64 // has a key for each label of peers
}

func newRoster() *roster { return &roster{departed: map[string]map[string]uint64{}} }

// enter lists a link that has no port yet.
func (r *roster) enter(name, role string) *entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := &entry{name: name, role: role}
	r.list = append(r.list, e)
	if role == control.RolePeer && r.departed[name] == nil {
		if len(r.departed) >= labelledPeers {
			name = otherPeers
		}
		if r.departed[name] == nil {
			r.departed[name] = map[string]uint64{}
		}
	}
	return e
}

func (r *roster) plug(e *entry, p *port) {
	e.setPort(p)
	r.audience.add(e.name, p.ProxyLink)
}

// unplug takes a peer off the list too.
func (r *roster) unplug(e *entry) {
	p, _ := e.read()
	r.audience.remove(p.ProxyLink)
	if e.setPort(nil); e.role != control.RolePeer {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	_, counters := e.read()
	sum(r.departed[r.labelLocked(e)], counters)
	r.list = slices.DeleteFunc(r.list, func(other *entry) bool { return other == e })
}

func (r *roster) labelLocked(e *entry) string {
	if e.role == control.RolePeer && r.departed[e.name] == nil {
		return otherPeers
	}
	return e.name
}

func (r *roster) entries() []*entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.list)
}

// series returns the entries, each with the series that it adds to, and all the series.
// So far these hold just the counts of the peers that have gone.
func (r *roster) series() (entries []*entry, of map[*entry]*control.Series, all map[string]*control.Series) {
	r.mu.Lock()
	defer r.mu.Unlock()
	of, all = map[*entry]*control.Series{}, map[string]*control.Series{}
	for label, counters := range r.departed {
		all[label] = &control.Series{Link: label, Counters: sum(map[string]uint64{}, counters)}
	}
	for _, e := range r.list {
		label := r.labelLocked(e)
		if all[label] == nil {
			all[label] = &control.Series{Link: label, Counters: map[string]uint64{}}
		}
		of[e] = all[label]
	}
	return slices.Clone(r.list), of, all
}
