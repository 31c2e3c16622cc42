// Package stack makes a working IPv6 host in one call: a netstack with mldproto
// on one link, with a link-local address, duplicate address detection, SLAAC,
// routes, ping, UDP and TCP. It knows nothing of what carries the link.
package stack

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/icmp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"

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
	stack  *netstack.Stack
	mld    *mldproto.Interface
	config *autoconfig
	close  func()
}

// New starts a host on link, which it owns once the options have passed. If the
// link has a method OnLinkUp(func()), as a tapdev.Device does, the host reports
// its groups again whenever the link comes back.
//
// If the link has a method SharesMAC() bool that returns true, the machine's
// kernel uses the same MAC there. The host then makes its addresses at random,
// refuses a static address that is the kernel's, and keeps its closed ports silent.
func New(link netstack.LinkEndpoint, options Options) (*Host, error) {
	addresses, err := withLinkLocal(options.Addresses, link)
	if err != nil {
		return nil, err
	}
	config := newAutoconfig(addresses, cmp.Or(options.MLD.Logger, slog.Default()))
	protocol, err := mldproto.NewProtocolWithOptions(ipv6Options(link, options, config), options.MLD)
	if err != nil {
		return nil, err
	}
	s := netstack.New(netstack.Options{
		NetworkProtocols:   []netstack.NetworkProtocolFactory{protocol},
		TransportProtocols: []netstack.TransportProtocolFactory{udp.NewProtocol, tcp.NewProtocol, icmp.NewProtocol6},
	})
	if sharesMAC(link) {
		silenceClosedPorts(s)
	}
	h := &Host{stack: s, config: config}
	if err := h.attach(link, addresses); err != nil {
		s.Destroy()
		return nil, err
	}
	stop := config.start(s)
	h.close = sync.OnceFunc(func() {
		stop()
		s.Destroy()
	})
	return h, nil
}

func ipv6Options(link netstack.LinkEndpoint, options Options, config *autoconfig) ipv6.Options {
	o := ipv6.Options{NDPConfigs: ipv6.DefaultNDPConfigurations(), NDPDisp: config}
	o.NDPConfigs.AutoGenTempGlobalAddresses = false
	if !options.SkipDAD {
		o.DADConfigs = netstack.DefaultDADConfigurations()
	}
	if !ownsMAC(link) {
		// With no MAC of our own to build on, SLAAC needs a secret (RFC 7217).
		o.OpaqueIIDOpts = ipv6.OpaqueInterfaceIdentifierOptions{
			NICNameFromID: func(_ tcpip.NICID, name string) string { return name },
			SecretKey:     randomBytes(header.OpaqueIIDSecretKeyMinBytes),
		}
	}
	return o
}

func (h *Host) attach(link netstack.LinkEndpoint, addresses []netip.Prefix) (err error) {
	// Disabled at first, so that nothing is sent before all addresses are known.
	if err := h.stack.CreateNICWithOptions(NIC, link, netstack.NICOptions{Disabled: true}); err != nil {
		return fmt.Errorf("attach the link: %v", err)
	}
	h.stack.AddRoute(onLink(netip.MustParsePrefix("ff00::/8")))
	if link.Capabilities()&netstack.CapabilityResolutionRequired == 0 {
		// A tunnel has no neighbours to choose between.
		h.stack.AddRoute(onLink(netip.MustParsePrefix("::/0")))
	}
	for _, a := range addresses {
		if err := addAddress(h.stack, a); err != nil {
			return err
		}
		h.stack.AddRoute(onLink(a))
	}
	if h.mld, err = mldproto.InterfaceOf(h.stack, NIC); err != nil {
		return err
	}
	if notifier, ok := link.(interface{ OnLinkUp(f func()) }); ok {
		notifier.OnLinkUp(h.mld.Announce)
	}
	if err := h.stack.EnableNIC(NIC); err != nil {
		return fmt.Errorf("enable the link: %v", err)
	}
	return nil
}

// ListenUDP opens a socket with source filters; see [mldproto.ListenUDP].
func (h *Host) ListenUDP(port uint16) (*mldproto.Conn, error) {
	return mldproto.ListenUDP(h.stack, port)
}

// MLD returns the link's MLD state, counters and events, and its router side.
func (h *Host) MLD() *mldproto.Interface { return h.mld }

// Stack returns the netstack, for all that Host has no method for.
func (h *Host) Stack() *netstack.Stack { return h.stack }

// Close sends a leave for every group, then closes the sockets and the link.
func (h *Host) Close() { h.close() }

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // It does not fail on any system that we support.
	return b
}
