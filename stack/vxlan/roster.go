package vxlan

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/tapmld/tapmld/stack"
)

// roster is a hub's present peers, from before each has its link. It tells the user of
// each change, in order.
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

// enter gives a peer its place, and waits for no call of the user's. It returns the peer
// that has the address.
func (r *roster) enter(p *peer) *peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.peers[p.address] == nil {
		r.present.Add(1)
		r.peers[p.address] = p
	}
	return r.peers[p.address]
}

// connect gives a peer its link. It returns false if the gateway has closed that already.
func (r *roster) connect(p *peer, link *stack.GatewayLink) bool {
	r.changing.Lock()
	defer r.changing.Unlock()
	if r.get(p.address) != p {
		return false
	}
	if p.link.Store(link); r.added != nil {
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
	if r.removed != nil && p.link.Load() != nil {
		r.removed(p.view())
	}
	r.present.Done()
}

// dismissAll removes all links together, and waits also for those that were on their
// way in or out already. No peer may enter meanwhile.
func (r *roster) dismissAll() {
	for _, p := range r.all() {
		p.dismiss()
	}
	r.present.Wait()
}
