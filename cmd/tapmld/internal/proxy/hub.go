package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// HubConfig is where to listen for peers, and how to serve them. The hooks are left unset.
type HubConfig struct {
	Address netip.AddrPort
	vxlan.HubOptions
}

// hub is a HubConfig that has started.
type hub struct {
	inner  *vxlan.Hub
	fixed  control.Hub
	peers  *peers
	losses losses[string]
}

func (c HubConfig) start(ctx context.Context, p *service.Process, g *stack.Gateway, r *roster, log *slog.Logger) (*hub, error) {
	conn, tunnel, err := service.ListenVXLAN(c.Address, c.Options)
	if err != nil {
		return nil, fmt.Errorf("--peers: %w", err)
	}
	h := &hub{
		fixed: control.Hub{Tunnel: tunnel, Allow: c.Allow, MaxPeers: c.MaxPeers},
		peers: &peers{roster: r, log: log, entries: map[*stack.GatewayLink]*entry{}},
	}
	// A socket's write can wait, so each peer keeps its queue, and no device is held up.
	c.Wrap = func(peer netip.Addr, link netstack.LinkEndpoint) netstack.LinkEndpoint {
		h.peers.note(link)
		return p.Capture(peer.String(), link)
	}
	c.Added = h.peers.add
	c.Removed = func(peer vxlan.Peer) {
		if h.peers.remove(peer); ctx.Err() == nil {
			log.Info("a peer has fallen silent, and is no link any more", "link", peer.Addr)
		}
	}
	if h.inner, err = vxlan.NewHub(g, conn, c.HubOptions); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	p.AtExit(h.inner.Close)
	go func() {
		<-h.inner.Done()
		p.Fail(h.inner.Err())
	}()
	return h, nil
}

func (h *hub) observe(now time.Time) vxlan.Counters {
	c := h.inner.Counters()
	h.losses.observe(now, control.TunnelDrops(c))
	return c
}

func (h *hub) status() (*control.Hub, map[string]uint64) {
	s, now := h.fixed, time.Now()
	c := h.observe(now)
	counters := control.NewTunnelCounters(c)
	s.Tunnel, s.Peers, s.Drops = s.With(c), h.peers.count(), h.losses.describe(now, control.TunnelDropped, counters)
	return &s, counters
}

// peers keeps the roster in step with a hub.
type peers struct {
	roster *roster
	log    *slog.Logger

	mu       sync.Mutex
	entries  map[*stack.GatewayLink]*entry
	endpoint netstack.LinkEndpoint // any peer's, as all have the same MAC and MTU
}

func (ps *peers) note(endpoint netstack.LinkEndpoint) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.endpoint = endpoint
}

func (ps *peers) add(peer vxlan.Peer) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	e := ps.roster.enter(peer.Addr.String(), control.RolePeer)
	ps.entries[peer.Link] = e
	ps.roster.plug(e, &port{GatewayLink: peer.Link, endpoint: ps.endpoint})
	ps.log.Info("a peer is a link now", "link", peer.Addr)
}

func (ps *peers) remove(peer vxlan.Peer) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.roster.unplug(ps.entries[peer.Link])
	delete(ps.entries, peer.Link)
}

func (ps *peers) count() int {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return len(ps.entries)
}
