package mldproto

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/forward"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// ErrUpstreamTaken comes from adding a second upstream link to a proxy.
var ErrUpstreamTaken = forward.ErrUpstreamTaken

// Proxy forwards multicast between NICs of one stack (RFC 4605). It runs a router
// on each downstream link, asks the upstream link for what they want together, and
// copies each packet to the links that want it. The stack's own sockets send and
// receive as members of their NIC's link.
//
// It forwards by itself, so leave netstack's multicast forwarding off. The stack's
// iptables do not apply to what passes from link to link, and its raw sockets do not see
// that. Give each NIC a link-local address, and call [Interface.Announce] when its link
// comes back.
//
// A UDP checksum that was left to a link with checksum offload is filled in. But a netstack
// that fragments a datagram on such a link sends it with none, so receivers drop it. A link
// is known to be a hairpin once it has handed back one of the proxy's MLD messages.
//
// An idle link holds no goroutine, and takes about 18 kB. Netstack adds 40 kB if the link
// needs address resolution. Joins that strict SSM, a router's limits or the budget refuse
// are counted in [Interface.Counters].
type Proxy struct {
	inner  *forward.Proxy
	memory int64
	batch  time.Duration
}

// StartProxy starts a proxy that has no links yet. It fails if
// [ProxyOptions.Validate] does.
func StartProxy(s *stack.Stack, options ProxyOptions) (*Proxy, error) {
	if err := options.Validate(); err != nil {
		return nil, err
	}
	p, err := netstack.ProtocolOf(s)
	if err != nil {
		return nil, err
	}
	return &Proxy{forward.NewProxy(p, options.config(), options.MemoryBytes, options.Batch), options.MemoryBytes, options.Batch}, nil
}

// Update replaces the options while the proxy runs. A stream that they do not concern
// loses no packet. MemoryBytes and Batch must stay as they are, and a new SSMMap applies to
// a host from its next Report on.
func (p *Proxy) Update(options ProxyOptions) error {
	if err := options.Validate(); err != nil {
		return err
	}
	if options.MemoryBytes != p.memory || options.Batch != p.batch {
		return errors.New("a proxy's MemoryBytes and Batch cannot change while it runs")
	}
	return p.inner.Update(options.config())
}

// AddLink makes a NIC a link of the proxy. It fails if [ProxyLinkOptions.Validate]
// does, if the NIC has a router or is a link already, and for a second upstream
// link. A downstream link needs a link-local address to query from.
func (p *Proxy) AddLink(nic tcpip.NICID, options ProxyLinkOptions) (ProxyLink, error) {
	config, err := options.configFor(p.inner)
	if err != nil {
		return ProxyLink{}, err
	}
	link, err := p.inner.Add(nic, config)
	return ProxyLink{link}, err
}

// Links returns the links, sorted by NIC.
func (p *Proxy) Links() []ProxyLink {
	var links []ProxyLink
	for _, link := range p.inner.Links() {
		links = append(links, ProxyLink{link})
	}
	slices.SortFunc(links, func(a, b ProxyLink) int { return cmp.Compare(a.NIC(), b.NIC()) })
	return links
}

// Close removes every link, and waits for the leaves on all of them together. The
// NICs stay in the stack.
func (p *Proxy) Close() error { return p.inner.Close() }

// ProxyLink is one link of a [Proxy]. Two values for the same link are equal.
type ProxyLink struct{ inner *forward.Link }

// NIC returns the ID of the link's NIC.
func (l ProxyLink) NIC() tcpip.NICID { return l.inner.NIC.ID() }

// Interface returns the link's MLD state, counters and events. On the upstream link,
// its groups include what the downstream links want.
func (l ProxyLink) Interface() *Interface { return &Interface{l.inner.NIC} }

// Router returns a downstream link's router, and nil for the upstream link.
func (l ProxyLink) Router() *Router {
	if l.inner.Router == nil {
		return nil
	}
	return &Router{l.inner.NIC, l.inner.Router}
}

// Update replaces the link's options while it runs. A stream that they do not concern
// loses no packet. Upstream, QueueBytes, NonBlocking and all of Router but ExplicitTracking
// must stay as they are.
func (l ProxyLink) Update(options ProxyLinkOptions) error {
	config, err := options.configFor(l.inner.Proxy())
	if err != nil {
		return err
	}
	return l.inner.Update(config)
}

// Remove takes the link out of the proxy, drops its queue, and waits for the leaves
// on that link to be sent. The other links go on meanwhile. Removing the NIC or
// closing the stack does the same.
func (l ProxyLink) Remove() { l.inner.Remove() }
