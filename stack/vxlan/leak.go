package vxlan

import (
	"fmt"
	"net/netip"
	"sync"
	"syscall"
	"time"
)

// leakCheckInterval is how long a route to the hub is trusted to stay as it is.
const leakCheckInterval = 100 * time.Millisecond

var errOutsideVPN = fmt.Errorf("%w: there is at most a default route to the hub, by which it has not been heard", syscall.ENETUNREACH)

// leakGuard keeps a site's multicast from going in clear by the default route, as it would
// while the VPN is down.
type leakGuard struct {
	mu      sync.Mutex
	heardAt netip.Addr // the address of ours to which the hub last sent
	until   time.Time
	allowed bool
}

func (g *leakGuard) heard(at netip.Addr) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if at != g.heardAt {
		g.heardAt, g.until = at, time.Time{}
	}
}

func (g *leakGuard) allows(s *socket, hub netip.Addr) bool {
	if s.kernel == nil || !s.open.TryRLock() { // Once it is closed, the write tells of that.
		return true
	}
	defer s.open.RUnlock()
	g.mu.Lock()
	defer g.mu.Unlock()
	if now := time.Now(); now.After(g.until) {
		ours := g.heardAt
		if !s.local.Addr().IsUnspecified() {
			ours = s.local.Addr()
		}
		g.until, g.allowed = now.Add(leakCheckInterval), s.kernel.isInside(hub, ours)
	}
	return g.allowed
}
