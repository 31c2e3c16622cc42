package vxlan

import (
	"net"
	"net/netip"
	"sync"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

// This file decides what becomes of each frame that reaches a hub.

func (h *Hub) isFull() bool { return h.peers.len() >= h.settings.Load().MaxPeers }

func (h *Hub) hears(from netip.Addr) bool { return h.settings.Load().allow.has(from) }

// isSought reports whether the hub has not heard from an address, and would serve it.
func (h *Hub) isSought(address netip.Addr) bool {
	if p := h.peers.get(address); p != nil {
		return p.view().LastHeard.IsZero()
	}
	return !h.isFull()
}

func (h *Hub) receive(a arrival, f frame) {
	p := h.peers.get(a.from)
	switch {
	case len(f.ip()) > int(max(h.tunnel.MTU, defaultMTU)): // A peer may not know that the hub's is lower.
		h.tunnel.tally.drop(func(c *Counters) { c.TooBig++ })
	case !h.maySend(a.from, netip.AddrFrom16(f.ip().SourceAddress().As16())):
		h.tunnel.tally.drop(func(c *Counters) { c.Spoofed++ })
	case h.isFromAnotherHub(a.from, f, p):
		h.tunnel.tally.drop(func(c *Counters) { c.Ignored++ })
	case p == nil && h.isFull():
		h.tunnel.tally.drop(func(c *Counters) { c.PeerLimit++ })
	default:
		if p == nil {
			p = h.enter(a.from)
		}
		if a.port != h.tunnel.socket.local.Port() && f.isKeepalive() { // Linux sends from any port, but no keepalive.
			h.tunnel.tally.drop(func(c *Counters) { c.Translated, c.LastTranslated = c.Translated+1, a.from })
		}
		h.tunnel.socket.answerFrom(a.local, p.remote)
		p.receive(f)
	}
}

// isFromAnotherHub keeps two hubs whose searches meet from becoming each other's peers.
// The peer is nil unless the address is one already.
func (h *Hub) isFromAnotherHub(from netip.Addr, f frame, p *peer) bool {
	_, isQuery := generalQueryInterval(f.ip())
	s := h.settings.Load()
	switch {
	case s.allow.single[from]:
		return false
	case isQuery && f.ip().SourceAddress().As16() == s.linkLocal().As16():
		if s.search.setHub(from, true); p != nil {
			p.dismiss()
		}
		return true
	case f.isKeepalive():
		s.search.setHub(from, false)
	}
	return p == nil && s.search.isHub(from)
}

func (h *Hub) maySend(peer, source netip.Addr) bool {
	switch maySend := h.settings.Load().MaySend; {
	case source.IsLinkLocalUnicast() && !source.Is4In6(), source.IsUnspecified():
		return true
	case maySend != nil:
		return maySend(peer, source)
	default:
		return source == peer || h.peers.get(source) == nil
	}
}

// enter makes a peer that has no link yet, unless the address is a peer already.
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
	return h.peers.enter(p)
}

func (h *Hub) admit(p *peer) error {
	h.admitting.Lock()
	defer h.admitting.Unlock()
	s := h.settings.Load()
	if !s.allow.has(p.address) {
		return errNotAllowed
	}
	options := s.Link
	options.Name += p.address.String()
	h.tunnel.socket.isolate(p.remote, options.Proxy.NonBlocking)
	var endpoint netstack.LinkEndpoint = p
	if s.Wrap != nil {
		endpoint = s.Wrap(p.address, endpoint)
	}
	link, err := h.gateway.AddLink(endpoint, options)
	if err != nil {
		return err
	}
	if !h.peers.connect(p, link) {
		return net.ErrClosed
	}
	// The interval is read before the peer's first packet, so its Queries cannot stretch it.
	p.removeWhenSilentFor(link.Router().ListeningInterval(), func() bool { return h.settings.Load().allow.single[p.address] })
	return nil
}
