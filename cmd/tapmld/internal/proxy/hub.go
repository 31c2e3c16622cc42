package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// HubConfig is where to listen for peers, and how to serve them. The hooks are left unset.
type HubConfig struct {
	Address netip.AddrPort
	Wait    bool // for the machine to have the address
	vxlan.HubOptions
}

// hub is a HubConfig that has started.
type hub struct {
	address netip.AddrPort

	mu      sync.Mutex
	options vxlan.HubOptions
	inner   *vxlan.Hub // nil while the address is missing
	drops   drops[string]
	nat     lastDrop
}

// bytesLink is the cheaper way onto a hub's link, which a gateway looks for.
type bytesLink interface {
	WriteMulticast(packets [][2][]byte) (int, tcpip.Error)
}

// peerLink keeps that way open, as a meter looks only at what arrives.
type peerLink struct {
	*traffic.Meter
	bytesLink
}

func (in *instance) startHub(ctx context.Context, c HubConfig) (*hub, error) {
	var newest atomic.Pointer[traffic.Meter] // A hub wraps and adds one peer at a time.
	// A socket's write can wait, so each peer keeps its queue, and no device is held up.
	c.Wrap = func(peer netip.Addr, endpoint netstack.LinkEndpoint) netstack.LinkEndpoint {
		meter := traffic.NewMeter(endpoint, in.flows)
		newest.Store(meter)
		return in.process.Capture(peer.String(), peerLink{meter, endpoint.(bytesLink)}) //nolint:forcetypeassert // A hub's own links are.
	}
	c.Added = func(peer vxlan.Peer) {
		in.links.attach(in.links.add(peer.Addr.String(), control.RolePeer), peer.Link, newest.Load())
		in.log.Info("a peer is a link now", "link", peer.Addr)
	}
	c.Removed = func(peer vxlan.Peer) {
		if in.links.detach(peer.Link); ctx.Err() == nil {
			in.log.Info("a peer has fallen silent or is no longer allowed, and is no link any more", "link", peer.Addr)
		}
	}
	h := &hub{address: c.Address, options: c.HubOptions, drops: drops[string]{}}
	inner, err := h.listen(in.gateway)
	if err != nil && (!c.Wait || !errors.Is(err, service.ErrAbsent)) {
		return nil, err
	}
	in.process.Watch(h.problem)
	in.process.Go(func() {
		for errors.Is(err, service.ErrAbsent) && pause(ctx, service.LookInterval) {
			inner, err = h.listen(in.gateway)
		}
		if err != nil {
			in.process.Fail(err)
			return
		}
		defer inner.Close()
		select {
		case <-ctx.Done():
		case <-inner.Done():
			in.process.Fail(inner.Err())
		}
	})
	return h, nil
}

func (h *hub) listen(gateway *stack.Gateway) (*vxlan.Hub, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	conn, _, err := service.ListenVXLAN(h.address, h.options.Options)
	if err != nil {
		return nil, fmt.Errorf("--peers: %w", err)
	}
	if h.inner, err = vxlan.NewHub(gateway, conn, h.options); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return h.inner, nil
}

// update takes what [vxlan.Hub.Update] does.
func (h *hub) update(next vxlan.HubOptions) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.inner != nil {
		if err := h.inner.Update(next); err != nil {
			return err
		}
	}
	o := &h.options
	o.Allow, o.MaxPeers, o.NoSearch, o.Link.Proxy = next.Allow, next.MaxPeers, next.NoSearch, next.Link.Proxy
	return nil
}

func (h *hub) problem() *control.Problem {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.inner != nil {
		return nil
	}
	return &control.Problem{
		Kind: control.ProblemNoAddress,
		Text: fmt.Sprintf("this machine does not have the address %v of --peers", h.address.Addr()),
		Hint: "bring the VPN up; the hub starts as soon as the address appears",
	}
}

// observe notes the times of drops, and returns all of the status but the number of peers.
func (h *hub) observe() (*control.Hub, map[string]uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var c vxlan.Counters
	if h.inner != nil {
		c = h.inner.Counters()
	}
	now, counters := time.Now(), control.NewTunnelCounters(c)
	h.drops.observe(now, control.TunnelDrops(c))
	if c.Translated > h.nat.count {
		h.nat = lastDrop{c.Translated, now}
	}
	var translated *control.Seconds
	if ago := control.InSeconds(now.Sub(h.nat.at)); h.nat.count > 0 {
		translated = &ago
	}
	return &control.Hub{
		Translated: translated,
		Tunnel:     control.Tunnel{Local: h.address, VNI: h.options.VNI}.With(c),
		Allow:      h.options.Allow, MaxPeers: h.options.MaxPeers,
		Drops: h.drops.describe(now, control.TunnelDropped, counters),
	}, counters
}
