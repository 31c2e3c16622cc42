package vxlan

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack"
)

var errPeerLimit = errors.New("the hub takes only as many peers as its limit allows")

// Hub serves the peers of a VPN from one socket. Each allowed peer that it hears becomes
// a downstream link of a gateway, until that peer has been silent for the link's
// listening interval. It is safe for concurrent use.
type Hub struct {
	gateway   *stack.Gateway
	options   HubOptions
	tunnel    *tunnel
	peers     roster
	allow     allowList
	search    *search
	inboxes   atomic.Int64 // what they hold
	turns     turns
	admitting sync.Mutex // held to make a link
	closing   sync.Once
}

// NewHub starts a hub that listens on conn, and sends to the same port of each peer.
// It owns conn, unless the call fails. Close the hub before the gateway.
func NewHub(gateway *stack.Gateway, conn net.PacketConn, options HubOptions) (_ *Hub, err error) {
	if options, err = options.withDefaults(); err != nil {
		return nil, err
	}
	h := &Hub{
		gateway: gateway, options: options, allow: newAllowList(options.Allow),
		peers: roster{added: options.Added, removed: options.Removed, limit: options.MaxPeers, peers: map[netip.Addr]*peer{}},
	}
	if len(h.allow.single) > options.MaxPeers {
		return nil, fmt.Errorf("%d single addresses are allowed: %w", len(h.allow.single), errPeerLimit)
	}
	if h.tunnel, err = newTunnel(conn, options.Options); err != nil {
		return nil, err
	}
	// Only the gateway can judge a link's options, and the first peer may be long in coming.
	trial, err := gateway.AddLink(channel.New(16, h.tunnel.MTU, ""), h.options.Link)
	if err != nil {
		return nil, fmt.Errorf("the peers' links: %w", err)
	}
	trial.Remove()

	if h.tunnel.socket.kernel != nil {
		h.tunnel.socket.kernel.allowSiblings()
	}
	for _, p := range options.Allow {
		if !p.IsSingleIP() || h.peers.get(p.Addr()) != nil {
			continue
		}
		if err := h.enter(p.Addr()).admit(); err != nil {
			h.peers.dismissAll()
			return nil, fmt.Errorf("add peer %v: %w", p.Addr(), err)
		}
	}
	h.search = newSearch(h.tunnel, options, h.isSought)
	h.tunnel.start(h)
	h.tunnel.spawn(h.search.run)
	return h, nil
}

func (h *Hub) hears(from netip.Addr) bool { return h.peers.get(from) != nil || h.allow.has(from) }

// isSought reports whether the hub has not heard from an address, and would serve it.
func (h *Hub) isSought(address netip.Addr) bool {
	if p := h.peers.get(address); p != nil {
		return p.view().LastHeard.IsZero()
	}
	return !h.peers.isFull()
}

func (h *Hub) receive(a arrival, f frame) {
	p := h.peers.get(a.from)
	switch {
	case len(f.ip()) > int(max(h.tunnel.MTU, defaultMTU)): // A peer may not know that the hub's is lower.
		h.tunnel.tally.drop(func(c *Counters) { c.TooBig++ })
	case !h.maySend(a.from, netip.AddrFrom16(f.ip().SourceAddress().As16())):
		h.tunnel.tally.drop(func(c *Counters) { c.Spoofed++ })
	case !h.allow.single[a.from] && h.isFromAnotherHub(a.from, f, p):
		h.tunnel.tally.drop(func(c *Counters) { c.Ignored++ })
	case p == nil && h.peers.isFull():
		h.tunnel.tally.drop(func(c *Counters) { c.PeerLimit++ })
	default:
		if p == nil {
			p = h.enter(a.from)
		}
		h.tunnel.socket.answerFrom(a.local, p.remote)
		p.receive(f)
	}
}

// isFromAnotherHub keeps two hubs whose searches meet from becoming each other's peers.
// The peer is nil unless the address is one already.
func (h *Hub) isFromAnotherHub(from netip.Addr, f frame, p *peer) bool {
	_, isQuery := generalQueryInterval(f.ip())
	switch {
	case isQuery && f.ip().SourceAddress().As16() == h.options.linkLocal().As16():
		if h.search.setHub(from, true); p != nil {
			p.dismiss()
		}
		return true
	case f.isKeepalive():
		h.search.setHub(from, false)
	}
	return p == nil && h.search.isHub(from)
}

func (h *Hub) maySend(peer, source netip.Addr) bool {
	switch {
	case source.IsLinkLocalUnicast() && !source.Is4In6(), source.IsUnspecified():
		return true
	case h.options.MaySend != nil:
		return h.options.MaySend(peer, source)
	default:
		return source == peer || h.peers.get(source) == nil
	}
}

// enter makes a peer that has no link yet.
func (h *Hub) enter(address netip.Addr) *peer {
	p := &peer{endpoint: newEndpoint(h.tunnel, address), address: address, roster: &h.peers}
	p.receiver.init(p, &h.turns, &h.inboxes)
	p.admit = sync.OnceValue(func() error {
		err := h.admit(p)
		if err != nil {
			p.Close() // A wrapper may not have passed that on.
		}
		return err
	})
	h.peers.enter(p)
	return p
}

func (h *Hub) admit(p *peer) error {
	h.admitting.Lock()
	defer h.admitting.Unlock()
	options := h.options.Link
	options.Name += p.address.String()
	h.tunnel.socket.isolate(p.remote, options.Proxy.NonBlocking)
	var endpoint netstack.LinkEndpoint = p
	if h.options.Wrap != nil {
		endpoint = h.options.Wrap(p.address, endpoint)
	}
	link, err := h.gateway.AddLink(endpoint, options)
	if err != nil {
		return err
	}
	if !h.peers.connect(p, link) {
		return net.ErrClosed
	}
	if !h.allow.single[p.address] {
		// The interval is read before the peer's first packet, so its Queries cannot stretch it.
		p.removeWhenSilentFor(link.Router().ListeningInterval())
	}
	return nil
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
		h.tunnel.close()
		h.peers.dismissAll()
	})
}
