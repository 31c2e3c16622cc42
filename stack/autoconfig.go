package stack

import (
	"cmp"
	"log/slog"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// autoconfig passes each event of netstack and of the link to the parts that it
// concerns, and has no state of its own. It is the stack's NDPDispatcher and
// NUDDispatcher, which are called with netstack's locks held.
type autoconfig struct {
	unusedEvents
	nic        *nic
	skipDAD    bool
	ready      *readiness
	duplicates *duplicateLog
	prober     *prober
	solicitor  *solicitor
	advertiser *advertiser
	mtu        *linkMTU
	routers    *routers
	routes     *job // runs updateRoutes
}

func newAutoconfig(n *nic, link netstack.LinkEndpoint, addresses []netip.Prefix, options Options, clock tcpip.Clock) *autoconfig {
	c := &autoconfig{
		nic:        n,
		skipDAD:    options.SkipDAD,
		ready:      newReadiness(addresses),
		duplicates: &duplicateLog{log: cmp.Or(options.MLD.Logger, slog.Default()), clock: clock},
		prober:     newProber(n, clock),
		solicitor:  newSolicitor(n, link, clock),
		advertiser: newAdvertiser(n, clock),
		mtu:        &linkMTU{link: link},
	}
	c.routers = newRouters(clock, func() { c.routes.within(0) })
	c.routes = &job{clock: clock, work: func() { updateRoutes(n, c.routers) }}
	if n.downstream {
		c.solicitor.job.stop()
		c.routes.stop()
	}
	return c
}

// stop ends all work, around the link's own end.
func (c *autoconfig) stop(closeLink func()) {
	c.ready.abort(mldproto.ErrClosed)
	c.solicitor.job.stop()
	c.advertiser.job.stop()
	c.prober.job.stop()
	c.routes.stop()
	closeLink()
	c.prober.release()
}

// linkUp acts on a link that may not be the one it was.
func (c *autoconfig) linkUp() {
	if !c.skipDAD {
		c.prober.restart()
	}
	c.solicitor.restart()
	c.advertiser.restart()
	c.routers.forgetFailures()
}

// receive takes a message from the link, and reports whether netstack should too.
func (c *autoconfig) receive(m ndpMessage) bool {
	switch {
	case m.kind == header.ICMPv6NeighborSolicit:
		return m.nonce != c.prober.nonce // Netstack would answer our own probe.
	case !c.nic.enabled() || m.to != header.IPv6AllNodesMulticastAddress && !c.nic.isAssigned(m.to):
		// It is for another node, such as the kernel that shares our MAC.
	case m.kind == header.ICMPv6RouterAdvert:
		if c.nic.isHost() {
			c.mtu.advertise(m.mtu)
			c.solicitor.heard(m.routerLifetime)
			c.routers.reachable(nextHop{c.nic.id, m.from})
		}
	case c.nic.isAssigned(m.target): // RFC 4862 §5.4.4
		c.duplicates.warn(m.target, "another node on the link has an address that this host is using")
	default:
		c.routers.reachable(nextHop{c.nic.id, m.target})
	}
	return true
}

// sendingThroughRouter probes the unreachable routers that a packet should have
// taken. Their answer comes to receive.
func (c *autoconfig) sendingThroughRouter(to tcpip.Address) {
	for _, router := range c.routers.dueProbes(to) {
		_ = c.nic.ip.LinkAddressRequest(router, tcpip.Address{}, "") // The next minute brings another try.
	}
}

func (c *autoconfig) OnDuplicateAddressDetectionResult(nic tcpip.NICID, a tcpip.Address, result netstack.DADResult) {
	if nic != c.nic.id {
		return
	}
	switch result.(type) {
	case *netstack.DADSucceeded:
		c.ready.unique(a)
		c.routes.within(0)
		if header.IsV6LinkLocalUnicastAddress(a) { // This follows each enabling of the NIC.
			c.solicitor.restart()
			c.advertiser.restart()
		}
	case *netstack.DADDupAddrDetected:
		c.ready.duplicate(a)
		c.duplicates.warn(a, "another node on the link has an address, so this host cannot use it")
	}
}

func (c *autoconfig) OnOffLinkRouteUpdated(nic tcpip.NICID, to tcpip.Subnet, via tcpip.Address, preference header.NDPRoutePreference) {
	c.routers.learn(route{to, nextHop{nic, via}}, rankOf(preference))
}

func (c *autoconfig) OnOffLinkRouteInvalidated(nic tcpip.NICID, to tcpip.Subnet, via tcpip.Address) {
	c.routers.forget(route{to, nextHop{nic, via}})
}

func (c *autoconfig) OnOnLinkPrefixDiscovered(nic tcpip.NICID, prefix tcpip.Subnet) {
	c.routers.learn(route{prefix, nextHop{nic: nic}}, rankOnLink)
}

func (c *autoconfig) OnOnLinkPrefixInvalidated(nic tcpip.NICID, prefix tcpip.Subnet) {
	c.routers.forget(route{prefix, nextHop{nic: nic}})
}

func (c *autoconfig) OnAutoGenAddressInvalidated(tcpip.NICID, tcpip.AddressWithPrefix) {
	c.routes.within(0)
}

func (c *autoconfig) OnNeighborAdded(nic tcpip.NICID, neighbor netstack.NeighborEntry) {
	c.OnNeighborChanged(nic, neighbor)
}

func (c *autoconfig) OnNeighborChanged(nic tcpip.NICID, neighbor netstack.NeighborEntry) {
	switch neighbor.State {
	case netstack.Unreachable:
		c.routers.unreachable(nextHop{nic, neighbor.Addr})
	case netstack.Reachable, netstack.Stale, netstack.Static:
		c.routers.reachable(nextHop{nic, neighbor.Addr})
	}
}

// unusedEvents ignores the events that neither a host nor a gateway has a use for.
type unusedEvents struct{}

func (unusedEvents) OnAutoGenAddress(tcpip.NICID, tcpip.AddressWithPrefix) netstack.AddressDispatcher {
	return nil
}
func (unusedEvents) OnAutoGenAddressDeprecated(tcpip.NICID, tcpip.AddressWithPrefix)        {}
func (unusedEvents) OnRecursiveDNSServerOption(tcpip.NICID, []tcpip.Address, time.Duration) {}
func (unusedEvents) OnDNSSearchListOption(tcpip.NICID, []string, time.Duration)             {}
func (unusedEvents) OnDHCPv6Configuration(tcpip.NICID, ipv6.DHCPv6ConfigurationFromNDPRA)   {}
func (unusedEvents) OnNeighborRemoved(tcpip.NICID, netstack.NeighborEntry)                  {}
