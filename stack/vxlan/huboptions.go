package vxlan

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack"
)

const defaultMaxPeers = 1024

// hubAddress is lower than any address that a peer makes for itself, so the hub wins
// the election of each link's querier.
var hubAddress = netip.MustParsePrefix("fe80::1/64")

// HubOptions sets up a [Hub]. Only Allow must be given.
//
// Its functions must return quickly, and must not remove a link or close the hub or
// the gateway.
type HubOptions struct {
	Options

	// Allow is the VPN addresses that may be peers. The hub hears no others, and sends
	// to no others. A prefix of one address is a peer from the start, and stays one
	// however long it is silent. If there are at most 1,024 addresses, every 10 s the hub
	// sends a Query to each that it has not heard from.
	Allow []netip.Prefix

	// NoSearch turns those Queries off. A peer that sends no keepalive, such as Linux's vxlan
	// device, is then not found again after the hub's restart.
	NoSearch bool

	// MaxPeers bounds the peers at one time. The default is 1,024.
	MaxPeers int

	// Link sets up each peer's link. Its name is Name followed by the peer's address.
	// The hub is fe80::1 there, unless Addresses has another link-local address, and
	// SkipDAD and Proxy.AlwaysForward are always on. By default its start-up Queries
	// are at most 4 s apart, and allow at most 2 s for the answer.
	//
	// Set Proxy.NonBlocking if the PacketConn's writes do not wait. A
	// [net.UDPConn] on Linux then drops what does not fit. It is not true of
	// wireguard-go's netstack.
	Link stack.LinkOptions

	// MaySend, unless it is nil, is asked whether a peer may send a packet with this
	// source address. It is not asked about link-local sources or ::, which MLD needs.
	// By default a peer may use any source but the VPN address of another present peer.
	MaySend func(peer, source netip.Addr) bool

	// Wrap, unless it is nil, returns what the gateway gets in place of a peer's link,
	// such as a wrapper that captures packets. The link has Ethernet headers.
	Wrap func(peer netip.Addr, link netstack.LinkEndpoint) netstack.LinkEndpoint

	// Added and Removed, unless they are nil, are told of each peer that comes and
	// goes, one call at a time. Added comes before the peer's first packet is handled.
	Added, Removed func(Peer)
}

// withDefaults checks the options that are the hub's alone, and returns them as the
// hub uses them.
func (o HubOptions) withDefaults() (HubOptions, error) {
	switch {
	case len(o.Allow) == 0:
		return o, errors.New("the hub would hear nobody; allow the addresses of its peers")
	case o.MaxPeers < 0:
		return o, fmt.Errorf("the limit on peers is %d, but must not be negative", o.MaxPeers)
	case o.Link.Proxy.Upstream:
		return o, errors.New("a peer's link cannot be the upstream link")
	}
	o.Allow = slices.Clone(o.Allow)
	for i, p := range o.Allow {
		if p.Addr().Is4In6() {
			o.Allow[i] = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
		}
		if err := checkAllowed(o.Allow[i]); err != nil {
			return o, fmt.Errorf("cannot allow %v: %w", p, err)
		}
	}
	o.MaxPeers = cmp.Or(o.MaxPeers, defaultMaxPeers)
	o.Link.SkipDAD, o.Link.Proxy.AlwaysForward = true, true
	o.Link.AdvertisementInterval = cmp.Or(o.Link.AdvertisementInterval, -1) // It is always the querier.
	r := &o.Link.Proxy.Router
	r.StartupQueryInterval = cmp.Or(r.StartupQueryInterval, max(time.Millisecond, min(4*time.Second, cmp.Or(r.QueryInterval, defaultQueryInterval)/4)))
	r.StartupResponseInterval = cmp.Or(r.StartupResponseInterval, min(2*time.Second, cmp.Or(r.QueryResponseInterval, time.Hour)))
	if !o.linkLocal().IsValid() {
		o.Link.Addresses = append(slices.Clone(o.Link.Addresses), hubAddress)
	}
	return o, nil
}

// linkLocal returns the address that the hub queries from, if it has been given one.
func (o HubOptions) linkLocal() netip.Addr {
	for _, p := range o.Link.Addresses {
		if p.Addr().IsLinkLocalUnicast() {
			return p.Addr()
		}
	}
	return netip.Addr{}
}

// allowList is Allow in a form whose cost does not grow with its length.
type allowList struct {
	single   map[netip.Addr]bool
	prefixes map[netip.Prefix]bool
	lengths  []int
}

func newAllowList(allowed []netip.Prefix) allowList {
	l := allowList{single: map[netip.Addr]bool{}, prefixes: map[netip.Prefix]bool{}}
	for _, p := range allowed {
		if l.prefixes[p.Masked()] = true; p.IsSingleIP() {
			l.single[p.Addr()] = true
		}
		if !slices.Contains(l.lengths, p.Bits()) {
			l.lengths = append(l.lengths, p.Bits())
		}
	}
	return l
}

func (l allowList) has(a netip.Addr) bool {
	return isNode(a) && a.Zone() == "" && slices.ContainsFunc(l.lengths, func(bits int) bool {
		return l.prefixes[netip.PrefixFrom(a, bits).Masked()]
	})
}

func checkAllowed(p netip.Prefix) error {
	switch a := p.Addr(); {
	case !p.IsValid(), a.IsMulticast(), p.IsSingleIP() && !isNode(a):
		return errors.New("it is not a prefix of unicast addresses")
	case a.Is6() && a.IsLinkLocalUnicast():
		return errors.New("a link-local address does not say which interface leads to the peer")
	}
	return nil
}
