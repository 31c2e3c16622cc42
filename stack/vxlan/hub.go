package vxlan

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack"
)

var errPeerLimit = errors.New("the hub has as many peers as its limit allows")

// Hub serves the peers of a VPN from one socket. Each allowed peer that it hears becomes
// a downstream link of a gateway, until that peer has been silent for the link's
// listening interval. It is safe for concurrent use.
type Hub struct {
	gateway *stack.Gateway
	options HubOptions
	tunnel  *tunnel
	peers   roster
	closing sync.Once
}

// NewHub starts a hub that listens on conn, and sends to the same port of each peer.
// It owns conn, unless the call fails. Close the hub before the gateway.
func NewHub(gateway *stack.Gateway, conn net.PacketConn, options HubOptions) (_ *Hub, err error) {
	h := &Hub{gateway: gateway, peers: roster{added: options.Added, removed: options.Removed}}
	if h.options, err = options.withDefaults(); err != nil {
		return nil, err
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

	for _, p := range h.options.Allow {
		if !p.IsSingleIP() || h.peers.get(p.Addr()) != nil {
			continue
		}
		if _, err := h.admit(p.Addr()); err != nil {
			h.peers.dismissAll()
			return nil, fmt.Errorf("add peer %v: %w", p.Addr(), err)
		}
	}
	h.tunnel.start(h)
	return h, nil
}

func (h *Hub) hears(from netip.Addr) bool {
	return h.peers.get(from) != nil ||
		isNode(from) && slices.ContainsFunc(h.options.Allow, func(p netip.Prefix) bool { return p.Contains(from) })
}

func (h *Hub) receive(from netip.Addr, f frame) {
	if !h.maySend(from, netip.AddrFrom16(f.ip().SourceAddress().As16())) {
		h.tunnel.tally.drop(func(c *Counters) { c.Spoofed++ })
		return
	}
	var err error
	p := h.peers.get(from)
	if p == nil {
		p, err = h.admit(from)
	}
	switch {
	case err == nil:
		p.receive(f)
	case errors.Is(err, errPeerLimit):
		h.tunnel.tally.drop(func(c *Counters) { c.PeerLimit++ })
	default:
		h.tunnel.tally.drop(func(c *Counters) { c.NoLink, c.LastError = c.NoLink+1, err })
	}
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

// admit makes a link for a new peer. Only one call runs at a time.
func (h *Hub) admit(address netip.Addr) (_ *peer, err error) {
	if h.peers.len() >= h.options.MaxPeers {
		return nil, errPeerLimit
	}
	p := &peer{endpoint: newEndpoint(h.tunnel, address), address: address, roster: &h.peers}
	var link netstack.LinkEndpoint = p
	if h.options.Wrap != nil {
		link = h.options.Wrap(address, link)
	}
	options := h.options.Link
	options.Name += address.String()
	if p.link, err = h.gateway.AddLink(link, options); err != nil {
		return nil, err
	}
	if !h.peers.add(p) {
		return nil, net.ErrClosed
	}
	if !slices.Contains(h.options.Allow, netip.PrefixFrom(address, address.BitLen())) {
		// The interval is read before the peer's first packet, so its Queries cannot stretch it.
		p.removeWhenSilentFor(p.link.Router().ListeningInterval())
	}
	return p, nil
}

// Peers returns the present peers, sorted by address.
func (h *Hub) Peers() []Peer {
	var peers []Peer
	for _, p := range h.peers.all() {
		peers = append(peers, p.view())
	}
	slices.SortFunc(peers, func(a, b Peer) int { return a.Addr.Compare(b.Addr) })
	return peers
}

// Counters returns what the hub has counted since it was made, for all peers together.
func (h *Hub) Counters() Counters { return h.tunnel.tally.get() }

// Done is closed when the hub stops working: it was closed, or a read failed.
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
