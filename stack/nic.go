package stack

import (
	"slices"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

// ipv6Endpoint is what the host needs of netstack's IPv6 on a NIC.
type ipv6Endpoint interface {
	netstack.ForwardingNetworkEndpoint
	netstack.AddressableEndpoint
	netstack.DuplicateAddressDetector
	netstack.LinkAddressResolver
	ipv6.NDPEndpoint
}

// nic is a NIC as the parts that configure it see it. They are made before it exists,
// so bind fills it in later.
type nic struct {
	id         tcpip.NICID
	downstream bool // it is a gateway's, and leads to no router

	stack *netstack.Stack
	ip    ipv6Endpoint
	bound atomic.Bool
}

// bind is called once the NIC exists, and before it is enabled.
func (n *nic) bind(s *netstack.Stack) tcpip.Error {
	endpoint, err := s.GetNetworkEndpoint(n.id, header.IPv6ProtocolNumber)
	if err != nil {
		return err
	}
	n.stack, n.ip = s, endpoint.(ipv6Endpoint) //nolint:forcetypeassert // Tested on each supported gVisor.
	n.bound.Store(true)
	return nil
}

// enabled is the one method that may be called before bind.
func (n *nic) enabled() bool { return n.bound.Load() && n.ip.Enabled() }

// isHost reports whether the NIC heeds routers, as netstack does unless it forwards.
func (n *nic) isHost() bool { return !n.downstream && n.enabled() && !n.ip.Forwarding() }

// isAssigned is false for an address that is still tentative, and for one that a
// promiscuous NIC only answers for.
func (n *nic) isAssigned(a tcpip.Address) bool {
	endpoint := n.ip.AcquireAssignedAddress(a, false, netstack.NeverPrimaryEndpoint, true)
	return endpoint != nil && endpoint.GetKind() == netstack.Permanent
}

// isTentative reports whether a is undergoing duplicate address detection.
func (n *nic) isTentative(a tcpip.Address) bool {
	isA := func(p tcpip.AddressWithPrefix) bool { return p.Address == a }
	return n.enabled() && !n.isAssigned(a) && slices.ContainsFunc(n.ip.PermanentAddresses(), isA)
}

// assigned returns the addresses that are in use.
func (n *nic) assigned() []tcpip.AddressWithPrefix {
	return slices.DeleteFunc(n.ip.PermanentAddresses(), func(p tcpip.AddressWithPrefix) bool { return !n.isAssigned(p.Address) })
}

// linkLocal returns a link-local address, or :: while there is none.
func (n *nic) linkLocal() tcpip.Address {
	for _, p := range n.assigned() {
		if header.IsV6LinkLocalUnicastAddress(p.Address) {
			return p.Address
		}
	}
	return header.IPv6Any
}

// multicast sends an IPv6 packet to a group, and reports whether the link took it.
func (n *nic) multicast(packet header.IPv6) bool {
	to := header.EthernetAddressFromMulticastIPv6Address(packet.DestinationAddress())
	return n.stack.WritePacketToRemote(n.id, to, header.IPv6ProtocolNumber, buffer.MakeWithData(packet)) == nil
}
