package stack

import (
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// dadRetryWait is the time between tries at DAD on a link that refuses the probe.
const dadRetryWait = time.Second

// autoconfig is the host's NDPDispatcher. Netstack calls it with a lock held and
// leaves routes to its user, so it notes what it hears, and a goroutine acts.
type autoconfig struct {
	log    *slog.Logger
	static map[tcpip.Address]netip.Prefix
	wake   chan struct{}

	ready    chan struct{}
	readyErr error // set before ready is closed

	mu       sync.Mutex
	unproven map[tcpip.Address]bool // static addresses that ready waits for
	unprobed map[tcpip.Address]bool // addresses whose DAD probe the link refused
	routes   map[tcpip.Route]bool   // what Router Advertisements say; netstack bounds them
}

func newAutoconfig(addresses []netip.Prefix, log *slog.Logger) *autoconfig {
	c := &autoconfig{
		log:      log,
		static:   map[tcpip.Address]netip.Prefix{},
		wake:     make(chan struct{}, 1),
		ready:    make(chan struct{}),
		unproven: map[tcpip.Address]bool{},
		unprobed: map[tcpip.Address]bool{},
		routes:   map[tcpip.Route]bool{},
	}
	for _, p := range addresses {
		a := withPrefix(p).Address
		c.static[a], c.unproven[a] = p, true
	}
	return c
}

// start runs the goroutine, and returns the function that ends it.
func (c *autoconfig) start(s *netstack.Stack) (stop func()) {
	quit, ended := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		installed := map[tcpip.Route]bool{}
		var retry <-chan time.Time
		for {
			select {
			case <-quit:
				return
			case <-retry:
				retry = nil
				c.probeAgain(s)
			case <-c.wake:
			}
			c.mu.Lock()
			wanted := maps.Clone(c.routes)
			if retry == nil && len(c.unprobed) > 0 {
				retry = time.After(dadRetryWait)
			}
			c.mu.Unlock()
			installRoutes(s, installed, wanted)
			installed = wanted
		}
	}()
	return func() {
		close(quit)
		<-ended
		c.note(func() { c.finishLocked(mldproto.ErrClosed) })
	}
}

// installRoutes leaves alone the routes that the host or its user added.
func installRoutes(s *netstack.Stack, installed, wanted map[tcpip.Route]bool) {
	for r := range installed {
		removed := wanted[r]
		s.RemoveRoutes(func(other tcpip.Route) bool {
			match := !removed && other.Equal(r)
			removed = removed || match // A static route may be its twin.
			return match
		})
	}
	for r := range wanted {
		if !installed[r] {
			s.AddRoute(r)
		}
	}
}

// probeAgain restarts DAD, which netstack gives up for good at a failed write.
// An address from SLAAC comes back with the next Router Advertisement.
func (c *autoconfig) probeAgain(s *netstack.Stack) {
	c.mu.Lock()
	unprobed := c.unprobed
	c.unprobed = map[tcpip.Address]bool{}
	c.mu.Unlock()
	for a := range unprobed {
		p, static := c.static[a]
		if s.RemoveAddress(NIC, a) != nil || !static {
			continue
		}
		if err := addAddress(s, p); err != nil {
			c.log.Warn("lost an address", "error", err)
		}
	}
}

func (c *autoconfig) note(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *autoconfig) finishLocked(err error) {
	if c.unproven != nil {
		c.unproven, c.readyErr = nil, err
		close(c.ready)
	}
}

func (c *autoconfig) OnDuplicateAddressDetectionResult(nic tcpip.NICID, a tcpip.Address, result netstack.DADResult) {
	if nic != NIC {
		return
	}
	c.note(func() {
		switch result.(type) {
		case *netstack.DADSucceeded:
			if delete(c.unproven, a); len(c.unproven) == 0 {
				c.finishLocked(nil)
			}
		case *netstack.DADDupAddrDetected:
			if c.unproven[a] {
				c.finishLocked(fmt.Errorf("%w %v", ErrDuplicateAddress, a))
			}
		case *netstack.DADError:
			c.unprobed[a] = true
		}
	})
}

func (c *autoconfig) setRoute(r tcpip.Route, valid bool) {
	c.note(func() {
		if delete(c.routes, r); valid {
			c.routes[r] = true
		}
	})
}

func (c *autoconfig) OnOffLinkRouteUpdated(nic tcpip.NICID, to tcpip.Subnet, via tcpip.Address, _ header.NDPRoutePreference) {
	c.setRoute(tcpip.Route{Destination: to, Gateway: via, NIC: nic}, true)
}

func (c *autoconfig) OnOffLinkRouteInvalidated(nic tcpip.NICID, to tcpip.Subnet, via tcpip.Address) {
	c.setRoute(tcpip.Route{Destination: to, Gateway: via, NIC: nic}, false)
}

func (c *autoconfig) OnOnLinkPrefixDiscovered(nic tcpip.NICID, prefix tcpip.Subnet) {
	c.setRoute(tcpip.Route{Destination: prefix, NIC: nic}, true)
}

func (c *autoconfig) OnOnLinkPrefixInvalidated(nic tcpip.NICID, prefix tcpip.Subnet) {
	c.setRoute(tcpip.Route{Destination: prefix, NIC: nic}, false)
}

// The host has no use for the other events.

func (*autoconfig) OnAutoGenAddress(tcpip.NICID, tcpip.AddressWithPrefix) netstack.AddressDispatcher {
	return nil
}
func (*autoconfig) OnAutoGenAddressDeprecated(tcpip.NICID, tcpip.AddressWithPrefix)        {}
func (*autoconfig) OnAutoGenAddressInvalidated(tcpip.NICID, tcpip.AddressWithPrefix)       {}
func (*autoconfig) OnRecursiveDNSServerOption(tcpip.NICID, []tcpip.Address, time.Duration) {}
func (*autoconfig) OnDNSSearchListOption(tcpip.NICID, []string, time.Duration)             {}
func (*autoconfig) OnDHCPv6Configuration(tcpip.NICID, ipv6.DHCPv6ConfigurationFromNDPRA)   {}
