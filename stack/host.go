// Package stack makes a working IPv6 host in one call: a netstack with mldproto
// on one link, with a link-local address, duplicate address detection, SLAAC,
// routes, ping, UDP and TCP. It knows nothing of what carries the link.
package stack

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/icmp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"

	"github.com/tapmld/tapmld/mldproto"
)

// NIC is the ID of a host's link, for the calls of mldproto and netstack.
const NIC tcpip.NICID = 1

// Options sets up a [Host]. The zero value configures itself from the link.
type Options struct {
	// Addresses are static addresses, each with the prefix that is on the link. A
	// link-local one replaces the one that the host would make.
	Addresses []netip.Prefix

	// SkipDAD makes addresses usable at once, not after a second of duplicate
	// address detection. It suits a link whose addresses are handed out.
	SkipDAD bool

	// MLD sets up the listener. Its Logger gets the host's warnings too.
	MLD mldproto.Options
}

// Host is an IPv6 host on one link. It is safe for concurrent use.
type Host struct {
	nic    *nic
	mld    *mldproto.Interface
	config *autoconfig
	close  func()
}

// New starts a host on link, which it owns once the options have passed.
//
// If the link has a method OnLinkUp(func()), as a tapdev.Device does, then whenever
// the link comes back the host reports its groups, solicits routers and probes its
// addresses again.
//
// If the link has a method SharesMAC() bool that returns true, the machine's
// kernel uses the same MAC there. The host then makes its addresses at random,
// refuses a static address that is the kernel's, and keeps its closed ports silent.
func New(link netstack.LinkEndpoint, options Options) (*Host, error) {
	return newWithClock(link, options, tcpip.NewStdClock())
}

func newWithClock(link netstack.LinkEndpoint, options Options, clock tcpip.Clock) (*Host, error) {
	addresses, err := withLinkLocal(options.Addresses, link)
	if err != nil {
		return nil, err
	}
	h := &Host{nic: new(nic)}
	h.config = newAutoconfig(h.nic, link, addresses, options, clock)
	protocol, err := mldproto.NewProtocolWithOptions(ipv6Options(link, options, h.config), options.MLD)
	if err != nil {
		return nil, err
	}
	s := netstack.New(netstack.Options{
		NetworkProtocols:   []netstack.NetworkProtocolFactory{protocol},
		TransportProtocols: []netstack.TransportProtocolFactory{mldproto.NewUDPProtocol, tcp.NewProtocol, icmp.NewProtocol6},
		Clock:              clock,
		NUDDisp:            h.config,
	})
	if sharesMAC(link) {
		silenceClosedPorts(s)
	}
	h.close = sync.OnceFunc(func() { h.config.stop(s.Destroy) })
	if err := h.attach(s, link, addresses); err != nil {
		h.close()
		return nil, err
	}
	return h, nil
}

func ipv6Options(link netstack.LinkEndpoint, options Options, config *autoconfig) ipv6.Options {
	o := ipv6.Options{NDPConfigs: ipv6.DefaultNDPConfigurations(), NDPDisp: config}
	o.NDPConfigs.AutoGenTempGlobalAddresses = false
	if !options.SkipDAD {
		o.DADConfigs = netstack.DefaultDADConfigurations()
	}
	if !ownsMAC(link) {
		// With no MAC of our own to build on, SLAAC needs a secret (RFC 7217). It can then
		// also make another address in place of a duplicate.
		o.NDPConfigs.AutoGenAddressConflictRetries = 3
		o.OpaqueIIDOpts = ipv6.OpaqueInterfaceIdentifierOptions{
			NICNameFromID: func(_ tcpip.NICID, name string) string { return name },
			SecretKey:     randomBytes(header.OpaqueIIDSecretKeyMinBytes),
		}
	}
	return o
}

func (h *Host) attach(s *netstack.Stack, link netstack.LinkEndpoint, addresses []netip.Prefix) (err error) {
	// Disabled at first, so that nothing is sent before all addresses are known.
	if err := s.CreateNICWithOptions(NIC, &hostLink{link, h.nic, h.config}, netstack.NICOptions{Disabled: true}); err != nil {
		return fmt.Errorf("attach the link: %v", err)
	}
	if err := h.nic.bind(s); err != nil {
		return fmt.Errorf("find IPv6 on the link: %v", err)
	}
	ndp := h.nic.ip.NDPConfigurations()
	ndp.MaxRtrSolicitations = 0 // The solicitor sends them.
	h.nic.ip.SetNDPConfigurations(ndp)

	s.AddRoute(onLink(netip.MustParsePrefix("ff00::/8")))
	if link.Capabilities()&netstack.CapabilityResolutionRequired == 0 {
		// A tunnel has no neighbours to choose between.
		s.AddRoute(onLink(netip.MustParsePrefix("::/0")))
	}
	for _, a := range addresses {
		if err := addAddress(s, a); err != nil {
			return err
		}
		s.AddRoute(onLink(a))
	}
	if h.mld, err = mldproto.InterfaceOf(s, NIC); err != nil {
		return err
	}
	if notifier, ok := link.(interface{ OnLinkUp(f func()) }); ok {
		notifier.OnLinkUp(func() {
			h.mld.Announce()
			h.config.linkUp()
		})
	}
	if err := s.EnableNIC(NIC); err != nil {
		return fmt.Errorf("enable the link: %v", err)
	}
	return nil
}

// WaitReady waits until the link-local and static addresses have passed
// duplicate address detection, which takes a second on a link that is up. Groups
// can be joined before that, but nothing can be sent. On a link that stays down,
// only ctx or Close ends the wait.
func (h *Host) WaitReady(ctx context.Context) error { return h.config.ready.wait(ctx) }

// Addresses returns the addresses that are in use, SLAAC's too, sorted.
func (h *Host) Addresses() []netip.Prefix {
	var list []netip.Prefix
	for _, a := range h.nic.assigned() {
		list = append(list, netip.PrefixFrom(netip.AddrFrom16(a.Address.As16()), a.PrefixLen))
	}
	slices.SortFunc(list, func(a, b netip.Prefix) int { return a.Addr().Compare(b.Addr()) })
	return list
}

// ListenUDP opens a socket with source filters; see [mldproto.ListenUDP].
func (h *Host) ListenUDP(port uint16) (*mldproto.Conn, error) {
	return mldproto.ListenUDP(h.nic.stack, port)
}

// MLD returns the link's MLD state, counters and events, and its router side.
func (h *Host) MLD() *mldproto.Interface { return h.mld }

// Stack returns the netstack, for all that Host has no method for.
func (h *Host) Stack() *netstack.Stack { return h.nic.stack }

// Close sends a leave for every group, then closes the sockets and the link.
func (h *Host) Close() { h.close() }

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // It does not fail on any system that we support.
	return b
}
