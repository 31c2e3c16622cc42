package vxlan

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

var (
	errPeerLimit  = errors.New("the hub takes only as many peers as its limit allows")
	errNotAllowed = errors.New("the peer is no longer allowed")
)

// Hub serves the peers of a VPN from one socket. Each allowed peer that it hears becomes
// a downstream link of a gateway, until that peer has been silent for the link's
// listening interval. It is safe for concurrent use.
type Hub struct {
	gateway  *stack.Gateway
	tunnel   *tunnel
	settings atomic.Pointer[settings]
	peers    roster
	inboxes  atomic.Int64 // what they hold
	turns    turns

	updating  sync.Mutex // held to update or close; it comes before admitting
	admitting sync.Mutex // held to make a link
	closing   sync.Once
}

// settings is a hub's options, with all that follows from them. It is replaced whole.
type settings struct {
	HubOptions
	allow  allowList
	search *search
}

// NewHub starts a hub that listens on conn, and sends to the same port of each peer.
// It owns conn, unless the call fails. Close the hub before the gateway.
func NewHub(gateway *stack.Gateway, conn net.PacketConn, options HubOptions) (_ *Hub, err error) {
	h := &Hub{gateway: gateway, peers: roster{added: options.Added, removed: options.Removed, peers: map[netip.Addr]*peer{}}}
	if h.tunnel, err = newTunnel(conn, options.Options); err != nil {
		return nil, err
	}
	s, err := h.prepare(options)
	if err != nil {
		return nil, err
	}
	if h.settings.Store(s); h.tunnel.socket.kernel != nil {
		h.tunnel.socket.kernel.allowSiblings()
	}
	if err := h.addSingles(s); err != nil {
		h.peers.dismissAll()
		return nil, err
	}
	h.tunnel.start(h)
	h.tunnel.spawn(s.search.run)
	return h, nil
}

// prepare checks options, and changes nothing.
func (h *Hub) prepare(options HubOptions) (_ *settings, err error) {
	if options, err = options.withDefaults(); err != nil {
		return nil, err
	}
	s := &settings{options, newAllowList(options.Allow), newSearch(h.tunnel, options, h.isSought)}
	if len(s.allow.single) > s.MaxPeers {
		return nil, fmt.Errorf("%d single addresses are allowed: %w", len(s.allow.single), errPeerLimit)
	}
	// Only the gateway can judge a link's options, and the first peer may be long in coming.
	options.Link.Name = ""
	trial, err := h.gateway.AddLink(channel.New(16, h.tunnel.MTU, ""), options.Link)
	if err != nil {
		return nil, fmt.Errorf("the peers' links: %w", err)
	}
	defer trial.Remove()
	if old := h.settings.Load(); old != nil {
		if err := trial.Update(old.Link.Proxy); err != nil && !errors.Is(err, mldproto.ErrBadAddress) {
			return nil, err
		}
	}
	return s, nil
}

func (h *Hub) addSingles(s *settings) error {
	for _, p := range s.Allow {
		if !p.IsSingleIP() {
			continue
		}
		if err := h.enter(p.Addr()).admit(); err != nil {
			return fmt.Errorf("add peer %v: %w", p.Addr(), err)
		}
	}
	return nil
}

// Update replaces Allow, MaxPeers, NoSearch and Link.Proxy while the hub runs, and ignores
// the other options. Link.Proxy may change as far as [mldproto.ProxyLink.Update] allows.
// Peers that are no longer allowed are removed, and the others lose no packet, even if they
// are more than MaxPeers. If it fails, the old options hold.
func (h *Hub) Update(options HubOptions) error {
	h.updating.Lock()
	defer h.updating.Unlock()
	old := h.settings.Load()
	next := old.HubOptions
	next.Allow, next.MaxPeers, next.NoSearch, next.Link.Proxy = options.Allow, options.MaxPeers, options.NoSearch, options.Link.Proxy
	s, err := h.prepare(next)
	if err = cmp.Or(h.Err(), err); err != nil {
		return err
	}
	old.search.handOver(s.search)
	h.use(s)
	if err = h.addSingles(s); err != nil {
		s = old
		h.use(s)
	} else {
		old.search.replaced.Store(true)
		h.tunnel.spawn(s.search.run)
	}
	for _, p := range h.peers.all() {
		if link := p.link.Load(); link != nil && !s.allow.has(p.address) {
			link.Remove()
		} else if link != nil {
			_ = link.Update(s.Link.Proxy) // It fails only for a link that has gone meanwhile.
		}
	}
	return err
}

// use waits for a link that is being made, as that has the settings from before.
func (h *Hub) use(s *settings) {
	h.admitting.Lock()
	defer h.admitting.Unlock()
	h.settings.Store(s)
}

// Peers returns the present peers, sorted by address.
func (h *Hub) Peers() []Peer {
	var peers []Peer
	for _, p := range h.peers.all() {
		if view := p.view(); view.Link != nil {
			peers = append(peers, view)
		}
	}
	slices.SortFunc(peers, func(a, b Peer) int { return a.Addr.Compare(b.Addr) })
	return peers
}

// Counters returns what the hub has counted since it was made, for all peers together.
func (h *Hub) Counters() Counters { return h.tunnel.tally.get() }

// Done is closed when the hub stops working: it was closed, or its PacketConn has
// failed for good.
func (h *Hub) Done() <-chan struct{} { return h.tunnel.done }

// Err returns nil until Done is closed, and then [net.ErrClosed] or the read's error.
func (h *Hub) Err() error { return h.tunnel.reason() }

// Close closes the PacketConn and removes every peer's link. The gateway goes on. It
// must not be called while handling a peer's packet.
func (h *Hub) Close() {
	h.closing.Do(func() {
		h.updating.Lock()
		defer h.updating.Unlock()
		h.tunnel.close()
		h.peers.dismissAll()
	})
}
