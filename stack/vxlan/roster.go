package vxlan

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
)

// roster is a hub's present peers. It tells the user of each change, in order.
type roster struct {
	changing       sync.Mutex // held for a change and its call; it comes before mu
	added, removed func(Peer)
	present        sync.WaitGroup

	mu    sync.RWMutex
	peers map[netip.Addr]*peer
}

func (r *roster) get(address netip.Addr) *peer {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.peers[address]
}

func (r *roster) len() int {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.peers)
}

func (r *roster) all() []*peer {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.peers))
}

// add reports false if the gateway has closed the peer's link already.
func (r *roster) add(p *peer) bool {
	r.changing.Lock()
	defer r.changing.Unlock()
	if p.isClosed() {
		return false
	}
	r.present.Add(1)
	r.mu.Lock()
	if r.peers == nil {
		r.peers = map[netip.Addr]*peer{}
	}
	r.peers[p.address] = p
	r.mu.Unlock()
	if r.added != nil {
		r.added(p.view())
	}
	return true
}

func (r *roster) remove(p *peer) {
	r.changing.Lock()
	defer r.changing.Unlock()
	if r.get(p.address) != p {
		return
	}
	r.mu.Lock()
	delete(r.peers, p.address)
	r.mu.Unlock()
	if r.removed != nil {
		r.removed(p.view())
	}
	r.present.Done()
}

// dismissAll removes all links together, and waits also for those that were on their
// way out already. No peer may be added meanwhile.
func (r *roster) dismissAll() {
	for _, p := range r.all() {
		go p.link.Remove()
	}
	r.present.Wait()
}
