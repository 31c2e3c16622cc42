// Package stack makes a working IPv6 host in one call: a netstack with mldproto
// on one link, with a link-local address, duplicate address detection, SLAAC,
// routes, ping, UDP and TCP. A [Gateway] has many such links, and forwards multicast
// between them. The package knows nothing of what carries a link.
package stack

import (
	"context"
	"crypto/rand"
	"net/netip"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/icmp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"

	"github.com/tapmld/tapmld/mldproto"
)

// NIC is the ID of a host's link and of a gateway's upstream link, for the calls of
// mldproto and netstack.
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

// Host is an IPv6 host on one link, which may be Ethernet or a tunnel with no header. It is
// safe for concurrent use. Routes that you add through [Host.Stack] stay, as the host knows
// its own by their SourceHint of "::".
//
// Its autoconfiguration has these limits:
//
//   - A connected socket keeps the router that it was connected through, because netstack
//     never looks its route up again.
//   - A router is found unreachable 3 seconds after the first packet for it, or within a
//     minute if it had been answering. The packets sent meanwhile are lost.
//   - Netstack keeps 10 advertised routes, 10 on-link prefixes and 10 SLAAC prefixes.
//   - Redirects are ignored, and so are an advertisement's hop limit, timers and DNS options.
//     There is no DHCPv6, and no ::1.
//   - An advertisement behind an extension header gives routes and addresses, but it sets no
//     MTU and ends no solicitations.
//   - On a link with no OnLinkUp, a probe or solicitation that the link refuses is tried
//     again, but a return goes unnoticed.
type Host struct {
	link  *attachment
	close func()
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
//
// A wrapper around a link must pass both methods on.
func New(link netstack.LinkEndpoint, options Options) (*Host, error) {
	return newWithClock(link, options, tcpip.NewStdClock())
}

func newWithClock(link netstack.LinkEndpoint, options Options, clock tcpip.Clock) (*Host, error) {
	a, err := newAttachment(&nic{id: NIC}, link, options, func() interfaceID { return hostInterfaceID(link) }, clock)
	if err != nil {
		return nil, err
	}
	var secret []byte
	if !ownsMAC(link) {
		secret = randomBytes(header.OpaqueIIDSecretKeyMinBytes)
	}
	s, err := newStack(a.config, options.MLD, secret, clock)
	if err != nil {
		return nil, err
	}
	if sharesMAC(link) {
		silenceClosedPorts(s)
	}
	h := &Host{link: a, close: sync.OnceFunc(func() { a.config.stop(s.Destroy) })}
	if err = a.attach(s, &a.hostLink, ""); err == nil {
		err = a.enable()
	}
	if err != nil {
		h.close()
		return nil, err
	}
	return h, nil
}

// dispatcher takes all of netstack's events.
type dispatcher interface {
	ipv6.NDPDispatcher
	netstack.NUDDispatcher
}

// newStack returns a netstack with no NIC. SLAAC builds on the secret (RFC 7217), and can
// then also make another address in place of a duplicate. With none it builds on the MAC.
func newStack(events dispatcher, mld mldproto.Options, secret []byte, clock tcpip.Clock) (*netstack.Stack, error) {
	ip := ipv6.Options{NDPDisp: events}
	if secret != nil {
		ip.OpaqueIIDOpts = ipv6.OpaqueInterfaceIdentifierOptions{
			NICNameFromID: func(_ tcpip.NICID, name string) string { return name },
			SecretKey:     secret,
		}
	}
	protocol, err := mldproto.NewProtocolWithOptions(ip, mld)
	if err != nil {
		return nil, err
	}
	return netstack.New(netstack.Options{
		NetworkProtocols:   []netstack.NetworkProtocolFactory{protocol},
		TransportProtocols: []netstack.TransportProtocolFactory{mldproto.NewUDPProtocol, tcp.NewProtocol, icmp.NewProtocol6},
		Clock:              clock,
		NUDDisp:            events,
	}), nil
}

// WaitReady waits until the link-local and static addresses have passed
// duplicate address detection, which takes a second on a link that is up. Groups
// can be joined before that, but nothing can be sent. On a link that stays down,
// only ctx or Close ends the wait.
func (h *Host) WaitReady(ctx context.Context) error { return h.link.config.ready.wait(ctx) }

// Addresses returns the addresses that are in use, SLAAC's too, sorted.
func (h *Host) Addresses() []netip.Prefix { return h.link.nic.prefixes() }

// ListenUDP opens a socket with source filters; see [mldproto.ListenUDP].
func (h *Host) ListenUDP(port uint16) (*mldproto.Conn, error) {
	return mldproto.ListenUDP(h.Stack(), port)
}

// MLD returns the link's MLD state, counters and events, and its router side.
func (h *Host) MLD() *mldproto.Interface { return h.link.mld }

// Stack returns the netstack, for all that Host has no method for.
func (h *Host) Stack() *netstack.Stack { return h.link.nic.stack }

// Close sends a leave for every group, then closes the sockets and the link.
func (h *Host) Close() { h.close() }

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // It does not fail on any system that we support.
	return b
}
