package stack

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// interfaceID is the low half of an address.
type interfaceID [header.IIDSize]byte

// hostInterfaceID is random, unless the link's MAC is the host's alone.
func hostInterfaceID(link netstack.LinkEndpoint) interfaceID {
	if ownsMAC(link) {
		return header.EthernetAddressToModifiedEUI64(link.LinkAddress())
	}
	return interfaceID(randomBytes(header.IIDSize))
}

// gatewayIDs makes interface IDs that start with the same six bytes on all links. The querier
// election compares those first (RFC 3810 §7.6.2), so one of two gateways wins everywhere.
type gatewayIDs struct {
	choose sync.Once
	secret []byte // nil to take it from the first link
}

// of takes in a MAC only if the link has no name, or if it is the kernel's and so lasts.
func (g *gatewayIDs) of(link netstack.LinkEndpoint, name string) (id interfaceID) {
	g.choose.Do(func() {
		if first := hostInterfaceID(link); g.secret == nil {
			g.secret = first[:]
		}
	})
	if name == "" || sharesMAC(link) {
		name += string(link.LinkAddress())
	}
	common := sha256.Sum256(g.secret)
	own := sha256.Sum256(append(common[:], name...))
	copy(id[copy(id[:6], common[:]):], own[:])
	return id
}

// withLinkLocal checks the static addresses, and makes a link-local one if there
// is none among them.
func withLinkLocal(static []netip.Prefix, link netstack.LinkEndpoint, newID func() interfaceID) ([]netip.Prefix, error) {
	hasLinkLocal := false
	for i, p := range static {
		a := p.Addr()
		if !p.IsValid() || !a.Is6() || a.Is4In6() || a.IsMulticast() || a.IsUnspecified() || a.IsLoopback() {
			return nil, fmt.Errorf("%w: %v is not an IPv6 unicast address with a prefix length", mldproto.ErrBadAddress, p)
		}
		if slices.ContainsFunc(static[:i], func(q netip.Prefix) bool { return q.Addr() == a }) {
			return nil, fmt.Errorf("%w: %v is given twice", mldproto.ErrBadAddress, a)
		}
		hasLinkLocal = hasLinkLocal || a.IsLinkLocalUnicast()
	}
	if sharesMAC(link) {
		if err := refuseKernelAddresses(static, link.LinkAddress()); err != nil {
			return nil, err
		}
	}
	if hasLinkLocal {
		return slices.Clone(static), nil
	}
	linkLocal, id := [16]byte{0xfe, 0x80}, newID()
	copy(linkLocal[header.IIDOffsetInIPv6Address:], id[:])
	return append([]netip.Prefix{netip.PrefixFrom(netip.AddrFrom16(linkLocal), 64)}, static...), nil
}

func (n *nic) addAddress(p netip.Prefix) error {
	address := tcpip.ProtocolAddress{Protocol: header.IPv6ProtocolNumber, AddressWithPrefix: withPrefix(p)}
	if err := n.stack.AddProtocolAddress(n.id, address, netstack.AddressProperties{}); err != nil {
		return fmt.Errorf("add address %v: %v", p, err)
	}
	return nil
}

func withPrefix(p netip.Prefix) tcpip.AddressWithPrefix {
	return tcpip.AddressWithPrefix{Address: tcpip.AddrFrom16(p.Addr().As16()), PrefixLen: p.Bits()}
}

// addRoute has netstack take p to be on the link.
func (n *nic) addRoute(p netip.Prefix) {
	n.stack.AddRoute(tcpip.Route{Destination: withPrefix(p).Subnet(), NIC: n.id})
}

// prefixes returns the addresses that are in use, sorted.
func (n *nic) prefixes() (list []netip.Prefix) {
	for _, a := range n.assigned() {
		list = append(list, netip.PrefixFrom(netip.AddrFrom16(a.Address.As16()), a.PrefixLen))
	}
	slices.SortFunc(list, func(a, b netip.Prefix) int { return a.Addr().Compare(b.Addr()) })
	return list
}
