package netstack

import (
	"errors"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/pump"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// innerEndpoint is all that netstack's IPv6 endpoint implements; see
// innerProtocol.
type innerEndpoint interface {
	stack.AddressableEndpoint
	stack.DuplicateAddressDetector
	stack.GroupAddressableEndpoint
	stack.LinkAddressResolver
	stack.LinkResolvableNetworkEndpoint
	stack.MulticastForwardingNetworkEndpoint
	stack.NDPEndpoint
	ipv6.MLDEndpoint
	ipv6.NDPEndpoint
	SetDeprecated(tcpip.Address, bool) tcpip.Error
}

// endpoint is IPv6 on one NIC, as netstack sees it. It tells the node of each
// call that changes the NIC's state, addresses or groups. Netstack cannot simply
// be asked: it joins its own groups past JoinGroup, and on a promiscuous NIC it
// takes every address for its own.
type endpoint struct {
	arrivals
	mu sync.Mutex // orders the calls that reconfigure the inner endpoint
}

func newEndpoint(p *Protocol, inner stack.NetworkInterface, dispatcher stack.TransportDispatcher) *endpoint {
	nic := &NIC{Protocol: p, Device: inner}
	nic.egress = &egress{NetworkInterface: inner, id: inner.ID(), nic: nic, loopback: inner.IsLoopback()}
	nic.IP = p.innerProtocol.NewEndpoint(nic.egress, newDeliveries(nic, dispatcher)).(innerEndpoint) //nolint:forcetypeassert // Tested on each supported gVisor.
	nic.attached.groups = map[addr.Addr]struct{}{}
	e := new(endpoint)
	e.init(nic, dispatcher)
	return e
}

// init gives a node to a NIC that has only netstack's parts.
func (e *endpoint) init(nic *NIC, dispatcher stack.TransportDispatcher) {
	p := nic.Protocol
	nic.id = nic.egress.id
	config := p.configure(p.Stack, nic.id)
	config.Loopback = nic.egress.loopback
	nic.node = node.New(config)
	nic.Table = nic.node.Table
	nic.pump = pump.New(nic.node.Outbox, nic.egress, p.Stack.Clock())
	nic.egress.stats = newNetstats(p.Stack, nic.IP)
	nic.attached.inner, nic.attached.table = nic.IP, nic.Table
	if p.closed.Load() {
		nic.Do((*node.Node).Close)
	}
	e.arrivals = newArrivals(nic.IP, nic, dispatcher)
	nic.arrivals = &e.arrivals
}

// reconfigure runs f, which calls the inner endpoint. Nothing is sent until it
// returns, or a Report could leave from :: an instant before there is an address.
func (e *endpoint) reconfigure(f func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.nic.pump.Pause(true)
	defer e.nic.pump.Pause(false)
	f()
}

// Enable implements stack.NetworkEndpoint.
func (e *endpoint) Enable() (err tcpip.Error) {
	e.reconfigure(func() {
		if e.nic.egress.Enabled() {
			// This comes first, as the inner endpoint starts duplicate address detection.
			e.nic.Do((*node.Node).Enable)
		}
		err = e.innerEndpoint.Enable()
	})
	return err
}

// Disable implements stack.NetworkEndpoint.
func (e *endpoint) Disable() {
	e.nic.withdraw()
	e.reconfigure(func() {
		e.innerEndpoint.Disable()
		e.nic.Do((*node.Node).Disable)
	})
}

// Close implements stack.NetworkEndpoint.
func (e *endpoint) Close() {
	e.nic.shutDown()
	e.innerEndpoint.Close()
	e.nic.Protocol.nics.remove(e.nic)
}

// AddAndAcquirePermanentAddress implements stack.AddressableEndpoint.
func (e *endpoint) AddAndAcquirePermanentAddress(a tcpip.AddressWithPrefix, properties stack.AddressProperties) (ep stack.AddressEndpoint, err tcpip.Error) {
	e.reconfigure(func() {
		// The node comes first, so that the group's Report can go ahead of the DAD probe.
		added := false
		if header.IsV6UnicastAddress(a.Address) {
			e.nic.Do(func(n *node.Node, now sched.Time) { added = n.AddAddress(now, a.Address.As16()) })
		}
		if ep, err = e.innerEndpoint.AddAndAcquirePermanentAddress(a, properties); err != nil && added {
			e.nic.Do(func(n *node.Node, now sched.Time) { n.RemoveAddress(now, a.Address.As16()) })
		}
	})
	return ep, err
}

// RemovePermanentAddress implements stack.AddressableEndpoint.
func (e *endpoint) RemovePermanentAddress(a tcpip.Address) (err tcpip.Error) {
	e.reconfigure(func() {
		if err = e.innerEndpoint.RemovePermanentAddress(a); err == nil && header.IsV6UnicastAddress(a) {
			e.nic.Do(func(n *node.Node, now sched.Time) { n.RemoveAddress(now, a.As16()) })
		}
	})
	return err
}

// SetForwarding implements stack.ForwardingNetworkEndpoint. A NIC that forwards
// is in the all-routers groups.
func (e *endpoint) SetForwarding(on bool) (was bool) {
	e.reconfigure(func() {
		if was = e.innerEndpoint.SetForwarding(on); was != on {
			e.setRouterGroups(on)
		}
	})
	return was
}

func (e *endpoint) setRouterGroups(join bool) {
	e.nic.Do(func(n *node.Node, now sched.Time) {
		n.SetOwnGroup(now, header.IPv6AllRoutersInterfaceLocalMulticastAddress.As16(), join)
		n.SetOwnGroup(now, header.IPv6AllRoutersLinkLocalMulticastAddress.As16(), join)
		n.SetOwnGroup(now, header.IPv6AllRoutersSiteLocalMulticastAddress.As16(), join)
	})
}

// JoinGroup implements stack.GroupAddressableEndpoint.
func (e *endpoint) JoinGroup(group tcpip.Address) tcpip.Error {
	if !header.IsV6MulticastAddress(group) {
		return &tcpip.ErrBadAddress{}
	}
	if err := e.nic.edit(group.As16(), node.JoinPlain); err != nil {
		return e.nic.Protocol.RefuseJoin(e.nic.id, group.As16(), err)
	}
	return nil
}

// RefuseJoin returns netstack's error for a join against a limit or strict SSM.
// That error cannot say why, so the NIC, unless it is gone, gives a warning.
func (p *Protocol) RefuseJoin(id tcpip.NICID, group addr.Addr, err error) tcpip.Error {
	if id == 0 {
		id = p.routeTo(group)
	}
	if nic := p.nics.get(id); nic != nil {
		nic.Do(func(n *node.Node, now sched.Time) {
			n.Journal.Warn(now, node.Warning{Kind: node.WarnJoinRefused, Err: err})
		})
	}
	if errors.Is(err, filter.ErrLimit) {
		return &tcpip.ErrNoBufferSpace{}
	}
	return &tcpip.ErrInvalidOptionValue{}
}

// LeaveGroup implements stack.GroupAddressableEndpoint.
func (e *endpoint) LeaveGroup(group tcpip.Address) tcpip.Error {
	switch {
	case !header.IsV6MulticastAddress(group):
	case e.nic.edit(group.As16(), node.LeavePlain) == nil:
		return nil
	case e.nic.edit(group.As16(), node.LeaveOwn) == nil:
		// Netstack lets a user leave a group that it joined for itself.
		return e.innerEndpoint.LeaveGroup(group)
	}
	return &tcpip.ErrBadLocalAddress{}
}

// IsInGroup implements stack.GroupAddressableEndpoint.
func (e *endpoint) IsInGroup(group tcpip.Address) bool {
	return header.IsV6MulticastAddress(group) && e.nic.Table.Has(group.As16())
}

// SetMLDVersion implements ipv6.MLDEndpoint.
func (e *endpoint) SetMLDVersion(v ipv6.MLDVersion) (previous ipv6.MLDVersion) {
	e.nic.Do(func(n *node.Node, now sched.Time) {
		previous = forcedVersion(n)
		n.ForceV1(now, v == ipv6.MLDVersion1)
	})
	return previous
}

// GetMLDVersion implements ipv6.MLDEndpoint. Like netstack's, it tells the
// version that was set, not a passing fallback.
func (e *endpoint) GetMLDVersion() (v ipv6.MLDVersion) {
	e.nic.Do(func(n *node.Node, _ sched.Time) { v = forcedVersion(n) })
	return v
}

func forcedVersion(n *node.Node) ipv6.MLDVersion {
	if n.IsV1Forced() {
		return ipv6.MLDVersion1
	}
	return ipv6.MLDVersion2
}
