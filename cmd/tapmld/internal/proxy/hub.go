package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// HubConfig is where to listen for peers, and how to serve them. The hooks are left unset.
type HubConfig struct {
	Address netip.AddrPort
	vxlan.HubOptions
}

// hub is a HubConfig that has started.
type hub struct {
	inner *vxlan.Hub
	fixed control.Hub

	mu    sync.Mutex
	drops drops[string]
}

func (in *instance) startHub(ctx context.Context, c HubConfig) (*hub, error) {
	conn, tunnel, err := service.ListenVXLAN(c.Address, c.Options)
	if err != nil {
		return nil, fmt.Errorf("--peers: %w", err)
	}
	var newest atomic.Pointer[traffic.Meter] // A hub wraps and adds one peer at a time.
	// A socket's write can wait, so each peer keeps its queue, and no device is held up.
	c.Wrap = func(peer netip.Addr, endpoint netstack.LinkEndpoint) netstack.LinkEndpoint {
		meter := traffic.NewMeter(endpoint, in.flows)
		newest.Store(meter)
		return in.process.Capture(peer.String(), meter)
	}
	c.Added = func(peer vxlan.Peer) {
		in.links.attach(in.links.add(peer.Addr.String(), control.RolePeer), peer.Link, newest.Load())
		in.log.Info("a peer is a link now", "link", peer.Addr)
	}
	c.Removed = func(peer vxlan.Peer) {
		if in.links.detach(peer.Link); ctx.Err() == nil {
			in.log.Info("a peer has fallen silent, and is no link any more", "link", peer.Addr)
		}
	}
	h := &hub{fixed: control.Hub{Tunnel: tunnel, Allow: c.Allow, MaxPeers: c.MaxPeers}, drops: drops[string]{}}
	if h.inner, err = vxlan.NewHub(in.gateway, conn, c.HubOptions); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	in.process.AtExit(h.inner.Close)
	go func() {
		<-h.inner.Done()
		in.process.Fail(h.inner.Err())
	}()
	return h, nil
}

// observe notes the times of drops, and returns all of the status but the number of peers.
func (h *hub) observe() (*control.Hub, map[string]uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s, c, now := h.fixed, h.inner.Counters(), time.Now()
	h.drops.observe(now, control.TunnelDrops(c))
	counters := control.NewTunnelCounters(c)
	s.Tunnel, s.Drops = s.With(c), h.drops.describe(now, control.TunnelDropped, counters)
	return &s, counters
}
