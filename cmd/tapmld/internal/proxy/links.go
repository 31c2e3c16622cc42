package proxy

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// Metrics name the first labelledPeers peers that are ever heard, and add up the rest
// under a label that no device can have.
const (
	labelledPeers = 32
	otherPeers    = "other peers"
)

// linkTable lists the links, tells subscriptions as they come and go, and keeps the
// counts of the peers that have gone.
type linkTable struct {
	mu            sync.Mutex // comes before any link's lock
	links         []*link
	departed      map[string]map[string]uint64 // has a key for each label of peers
	subscriptions map[*subscription]bool       // nil once the proxy has ended
}

func newLinkTable() *linkTable {
	return &linkTable{departed: map[string]map[string]uint64{}, subscriptions: map[*subscription]bool{}}
}

// add lists a link that has no NIC yet.
func (t *linkTable) add(name, role string) *link {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := &link{name: name, role: role, label: name, drops: drops[mldproto.ProxyReason]{}}
	if role == control.RoleUpstream {
		t.links = slices.Insert(t.links, 0, l)
	} else {
		t.links = append(t.links, l)
	}
	if role == control.RolePeer && t.departed[name] == nil {
		if len(t.departed) >= labelledPeers {
			l.label = otherPeers
		}
		t.departed[l.label] = sum(map[string]uint64{}, t.departed[l.label])
	}
	return l
}

func (t *linkTable) attach(l *link, nic *stack.GatewayLink, meter *traffic.Meter) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l.setNIC(nic, meter)
	for s := range t.subscriptions {
		s.send(l.name, mldproto.Event{Time: time.Now(), Kind: linkAdded})
		s.follow(l)
	}
}

// detach takes a NIC from its link, and a peer off the list too.
func (t *linkTable) detach(nic *stack.GatewayLink) {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := slices.IndexFunc(t.links, func(l *link) bool { return l.currentNIC() == nic })
	l := t.links[i]
	for s := range t.subscriptions {
		s.unfollow(l)
		s.send(l.name, mldproto.Event{Time: time.Now(), Kind: linkRemoved})
	}
	if l.setNIC(nil, nil); l.role == control.RolePeer {
		sum(t.departed[l.label], l.past)
		t.links = slices.Delete(t.links, i, i+1)
	}
}

// remove takes off the list a device that has no NIC.
func (t *linkTable) remove(l *link) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.links = slices.DeleteFunc(t.links, func(other *link) bool { return other == l })
}

func (t *linkTable) problems() []*control.Problem { return control.Map(t.all(), (*link).problem) }

func (t *linkTable) all() []*link {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.links)
}

// withSeries returns the links, and by label the series that they are to be added to.
// So far these hold just the counts of the peers that have gone.
func (t *linkTable) withSeries() ([]*link, map[string]*control.Series) {
	t.mu.Lock()
	defer t.mu.Unlock()
	series := map[string]*control.Series{}
	for label, counters := range t.departed {
		series[label] = &control.Series{Link: label, Counters: maps.Clone(counters)}
	}
	for _, l := range t.links {
		if series[l.label] == nil {
			series[l.label] = &control.Series{Link: l.label, Counters: map[string]uint64{}}
		}
	}
	return slices.Clone(t.links), series
}

// subscribe yields the events of all links from now on, until ctx or the proxy ends.
func (t *linkTable) subscribe(ctx context.Context) iter.Seq[control.Event] {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.subscriptions == nil {
		return func(func(control.Event) bool) {}
	}
	s := newSubscription(t.links)
	t.subscriptions[s] = true
	context.AfterFunc(ctx, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.subscriptions[s] {
			delete(t.subscriptions, s)
			s.close()
		}
	})
	return control.Drain(s.events, linkEvent.convert)
}

func (t *linkTable) endSubscriptions() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for s := range t.subscriptions {
		s.close()
	}
	t.subscriptions = nil
}
