package stack

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// GatewayOptions sets up a [Gateway].
type GatewayOptions struct {
	Proxy mldproto.ProxyOptions

	// MLD sets up the listener on every link. Its Logger gets the gateway's warnings too.
	MLD mldproto.Options

	// Secret is what the gateway makes its addresses from, together with each link's Name.
	// With the same one after a restart, it has the same addresses, and switches and hosts
	// need not notice. No two gateways on a link may share one. With none, link-local
	// addresses come from the first link's MAC if that is the gateway's alone, and all others
	// are random.
	Secret []byte
}

// LinkOptions sets up one link of a [Gateway]. The zero value is a downstream link
// that configures itself.
type LinkOptions struct {
	Proxy mldproto.ProxyLinkOptions

	// Name, unless it is empty, names the NIC. No two links may have the same.
	Name string

	// Addresses and SkipDAD are as in [Options]. The router with the lowest link-local
	// address is a link's querier, and only the querier forwards.
	Addresses []netip.Prefix
	SkipDAD   bool

	// AdvertisementInterval is how often a downstream link tells snooping switches that a
	// multicast router is there (RFC 4286). It is whole seconds from 4 to 180, and 20 by
	// default. A negative one sends none.
	AdvertisementInterval time.Duration
}

// Gateway is a netstack with an [mldproto.Proxy] between any number of links. It
// forwards multicast only. On its upstream link it is a [Host] as well, with the ID
// [NIC]; on the others it heeds no router. It is safe for concurrent use.
type Gateway struct {
	stack *netstack.Stack
	proxy *mldproto.Proxy
	log   *slog.Logger
	ids   gatewayIDs
	links gatewayLinks
	close func()
}

// NewGateway starts a gateway that has no links yet.
func NewGateway(options GatewayOptions) (*Gateway, error) {
	return newGatewayWithClock(options, tcpip.NewStdClock())
}

func newGatewayWithClock(options GatewayOptions, clock tcpip.Clock) (_ *Gateway, err error) {
	g, secret := &Gateway{log: cmp.Or(options.MLD.Logger, slog.Default())}, randomBytes(header.OpaqueIIDSecretKeyMinBytes)
	if len(options.Secret) > 0 {
		secret = slices.Clone(options.Secret)
		g.ids.secret = secret
	}
	if g.stack, err = newStack(&g.links, options.MLD, secret, clock); err != nil {
		return nil, err
	}
	silenceClosedPorts(g.stack) // A link that shares the kernel's MAC may come at any time.
	g.close = sync.OnceFunc(func() {
		terminate(g.links.advertisers()...)
		g.stack.Destroy()
	})
	if g.proxy, err = mldproto.StartProxy(g.stack, options.Proxy); err != nil {
		g.close()
		return nil, err
	}
	return g, nil
}

// AddLink adds a link while the others go on. The gateway owns the link from here
// on, and closes it if the call fails. It uses the link's OnLinkUp and SharesMAC
// methods as [New] does.
func (g *Gateway) AddLink(link netstack.LinkEndpoint, options LinkOptions) (*GatewayLink, error) {
	host := Options{Addresses: options.Addresses, SkipDAD: options.SkipDAD, MLD: mldproto.Options{Logger: g.log}}
	a, err := newAttachment(&nic{downstream: !options.Proxy.Upstream}, link, host, func() interfaceID { return g.ids.of(link, options.Name) }, g.stack.Clock())
	l := &GatewayLink{endpoint: &gatewayEndpoint{attachment: a, gateway: g}}
	if err = cmp.Or(err, checkAdvertisementInterval(options.AdvertisementInterval)); err == nil {
		err = g.links.add(a.config)
	}
	if err != nil {
		link.Close()
		return nil, err
	}
	if err = a.attach(g.stack, l.endpoint, options.Name); err == nil {
		l.ProxyLink, err = g.proxy.AddLink(a.nic.id, options.Proxy)
	}
	if err == nil {
		l.endpoint.link.Store(&l.ProxyLink)
		a.config.advertiser.serve(l.Router(), options.AdvertisementInterval)
		err = a.enable()
	}
	if err != nil {
		l.endpoint.remove()
		l.endpoint.Close() // Netstack has done this, unless it never had the NIC.
		return nil, err
	}
	return l, nil
}

// Update is [mldproto.Proxy.Update].
func (g *Gateway) Update(options mldproto.ProxyOptions) error { return g.proxy.Update(options) }

// Links returns the proxy's view of each link, sorted by NIC.
func (g *Gateway) Links() []mldproto.ProxyLink { return g.proxy.Links() }

// ListenUDP opens a socket with source filters; see [mldproto.ListenUDP]. It sends
// and receives as a member of the link whose NIC it names.
func (g *Gateway) ListenUDP(port uint16) (*mldproto.Conn, error) {
	return mldproto.ListenUDP(g.stack, port)
}

// Stack returns the netstack, for all that Gateway has no method for.
func (g *Gateway) Stack() *netstack.Stack { return g.stack }

// Close sends the leaves on all links together, then closes the sockets and the links.
func (g *Gateway) Close() { g.close() }

// GatewayLink is one link of a [Gateway].
type GatewayLink struct {
	mldproto.ProxyLink
	endpoint *gatewayEndpoint
}

// WaitReady waits as [Host.WaitReady] does. Until then, a downstream link has no
// querier, and so gets nothing.
func (l *GatewayLink) WaitReady(ctx context.Context) error { return l.endpoint.config.ready.wait(ctx) }

// Addresses returns the link's addresses that are in use, sorted.
func (l *GatewayLink) Addresses() []netip.Prefix { return l.endpoint.nic.prefixes() }

// Remove sends the link's leaves, takes its NIC out of the stack and closes the
// link. The other links go on meanwhile, even if this one blocks. It must not be
// called while handling one of the link's packets.
func (l *GatewayLink) Remove() { l.endpoint.remove() }

// gatewayEndpoint is a gateway's link as netstack sees it.
type gatewayEndpoint struct {
	*attachment
	gateway         *Gateway
	link            atomic.Pointer[mldproto.ProxyLink] // nil until it is in the proxy
	leaving, closed atomic.Bool
}

func (e *gatewayEndpoint) remove() {
	if e.leaving.Swap(true) || !e.nic.bound.Load() {
		return
	}
	terminate(e.config.advertiser)
	// RemoveNIC would do all this with a lock that every link's packets need.
	e.nic.ip.Disable()
	if link := e.link.Load(); link != nil {
		link.Remove()
	}
	_ = e.gateway.stack.RemoveNIC(e.nic.id) // It fails only if the NIC is gone already.
}

// SetOnCloseAction implements netstack.LinkEndpoint. Netstack's action is RemoveNIC.
func (e *gatewayEndpoint) SetOnCloseAction(action func()) {
	if action != nil {
		action = e.remove
	}
	e.LinkEndpoint.SetOnCloseAction(action)
}

// Close implements netstack.LinkEndpoint. Netstack calls it once the NIC is gone,
// and holds no lock.
func (e *gatewayEndpoint) Close() {
	e.leaving.Store(true)
	if e.closed.Swap(true) {
		return
	}
	e.config.stop(e.hostLink.Close)
	e.gateway.links.remove(e.nic.id)
}
