package mldproto

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/forward"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// Channels is a range of groups, from one source or from all.
type Channels struct {
	Source netip.Addr   // the zero Addr for all sources
	Groups netip.Prefix // a /128 for one group
}

// ProxyOptions sets up what all links of a [Proxy] share. Strict SSM comes from the
// stack's [Options].
type ProxyOptions struct {
	// MinScope is the lowest scope that is forwarded, from 3 (realm) to 14 (global). A
	// group's scope is the fourth digit of its address. The default is 3.
	MinScope int

	// Reflect names groups, such as mDNS's ff02::fb, whose packets are copied unchanged
	// between the links that have joined them. Of a group wider than link scope, only
	// those are that cannot be routed, as with a hop limit of 1. They cross the upstream
	// link only if it has [ProxyLinkOptions.Reflect]. The groups and messages of Neighbor
	// Discovery and MLD are never reflected.
	Reflect []netip.Addr

	// SSMMap gives sources to hosts that name none. An MLDv1 or any-source join of a
	// group in the list stands for a join of each source that the list has for it.
	SSMMap []Channels

	// MemoryBytes is the budget for all that the links can make the proxy hold: their
	// tables and their queues. Each link is sure of a share, and past the budget a new
	// join is refused. It is at least 8 MB. The default is 512 MB, or more if one link
	// needs that to reach [RouterLimits] that have been raised.
	MemoryBytes int64

	// Batch is how long a datagram may wait for others, so that they share one wake-up and
	// one write to each link. It is at most 100 ms, and by default nothing is held back.
	// MLD, Neighbor Discovery and unicast never wait. On a tapdev.Device from which a stream is
	// forwarded, multicast datagrams for the stack's own sockets wait too.
	Batch time.Duration
}

// ProxyLinkOptions sets up one link of a [Proxy]. The zero value is a downstream
// link that may have anything.
type ProxyLinkOptions struct {
	// Upstream makes this the link towards the rest of the network. A proxy has one at
	// most. Router, MaxGroups, Static and AlwaysForward are not for it.
	Upstream bool

	// Reflect lets the reflected groups cross the upstream link too, as they do any other.
	// Set it on a site's link to its hub.
	Reflect bool

	// Router sets up the link's router. Its ExplicitTracking gives fast leave.
	Router RouterOptions

	// Allow and Deny bound the channels that cross the link, in either direction. Deny
	// wins. An empty Allow allows all, and link-scope groups need not be in it.
	Allow, Deny []Channels

	// MaxGroups bounds the groups that the link's listeners get at one time, apart
	// from static and reflected ones. A join past it waits until another group is
	// left. By default only the router's limits apply.
	MaxGroups int

	// Static is joins that the link has whether or not anyone reports them. Allow and
	// Deny do not narrow them.
	Static []Membership

	// AlwaysForward forwards even while another router is the link's querier. Use it
	// only where no other proxy or multicast router serves the link.
	AlwaysForward bool

	// QueueBytes bounds the memory of the packets that wait for the link. The default
	// is 4 MiB, which holds about 1,800 packets of 1,500 bytes.
	QueueBytes int

	// NonBlocking promises that a write to the link never waits, as is true of a
	// tapdev.Device. Unless [ProxyOptions.Batch] is set, the link then has no queue, and each
	// packet is written by the goroutine that received it, which is cheaper.
	NonBlocking bool
}

const (
	realmScope  = addr.LinkScope + 1
	globalScope = 14

	minMemory = 8e6
	maxBatch  = 100 * time.Millisecond
)

// Validate returns an error that names the first value that makes no sense.
func (o ProxyOptions) Validate() error {
	for _, group := range o.Reflect {
		if err := checkGroup(group); err != nil {
			return err
		}
		if !proxy.IsReflectable(group.As16()) {
			return fmt.Errorf("%w: cannot reflect %v; name a group of link scope or wider that Neighbor Discovery and MLD do not use", ErrBadAddress, group)
		}
	}
	for _, c := range o.SSMMap {
		if !c.Source.IsValid() {
			return fmt.Errorf("%w: the SSM mapping of %v names no source", ErrBadAddress, c.Groups)
		}
	}
	if o.MemoryBytes != 0 && o.MemoryBytes < minMemory {
		return fmt.Errorf("the budget of %d bytes is below the least, which is 8 MB", o.MemoryBytes)
	}
	if o.Batch < 0 || o.Batch > maxBatch {
		return fmt.Errorf("the batch time is %v, but must be from 0 to %v", o.Batch, maxBatch)
	}
	return cmp.Or(checkChannels(o.SSMMap), checkRange("lowest scope", o.MinScope, realmScope, globalScope))
}

func (o ProxyOptions) config() proxy.Config {
	c := proxy.Config{MinScope: cmp.Or(o.MinScope, realmScope), SSMMap: proxy.NewChannels(importChannels(o.SSMMap)), Reflect: new(addr.Map[struct{}])}
	for _, group := range o.Reflect {
		c.Reflect.Put(group.As16())
	}
	return c
}

// Validate returns an error that names the first value that makes no sense.
func (o ProxyLinkOptions) Validate() error {
	_, err := o.config()
	return err
}

func (o ProxyLinkOptions) config() (forward.LinkConfig, error) {
	if o.Upstream && (o.Router != RouterOptions{} || o.MaxGroups != 0 || len(o.Static) > 0 || o.AlwaysForward) {
		return forward.LinkConfig{}, errors.New("router options, a group limit, static joins and AlwaysForward are for downstream links only")
	}
	static, err := importStatic(o.Static)
	err = cmp.Or(err, o.Router.Validate(), checkChannels(o.Allow), checkChannels(o.Deny),
		checkLimit("the link's groups", o.MaxGroups), checkLimit("the link's queue", o.QueueBytes))
	if err != nil {
		return forward.LinkConfig{}, err
	}
	return forward.LinkConfig{
		Policy:           proxy.Policy{Allow: importChannels(o.Allow), Deny: importChannels(o.Deny), Reflect: o.Reflect},
		DownstreamConfig: proxy.DownstreamConfig{MaxGroups: o.MaxGroups, Static: static, AlwaysForward: o.AlwaysForward},
		Upstream:         o.Upstream,
		Router:           o.Router.config(),
		QueueBytes:       cmp.Or(o.QueueBytes, 4<<20),
		NonBlocking:      o.NonBlocking,
	}, nil
}

// configFor also checks the static joins against what the proxy carries.
func (o ProxyLinkOptions) configFor(p *forward.Proxy) (forward.LinkConfig, error) {
	config, err := o.config()
	for group := range config.Static {
		if !p.Config().Carries(group) {
			return config, fmt.Errorf("%w: the static join of %v is below the proxy's lowest scope, and is not reflected", ErrBadAddress, group)
		}
	}
	return config, err
}

// importStatic adds up the joins of each group.
func importStatic(joins []Membership) (map[addr.Addr]filter.Filter, error) {
	static := map[addr.Addr]filter.Filter{}
	for _, m := range joins {
		f, err := m.Filter.toCore()
		if err = cmp.Or(checkGroup(m.Group), err); err != nil {
			return nil, wrap("static join of", m.Group, err)
		}
		if !f.Listens() {
			return nil, fmt.Errorf("%w: the static join of %v wants no source; use Exclude() for all", ErrWrongMode, m.Group)
		}
		static[m.Group.As16()] = proxy.Union(static[m.Group.As16()], f)
	}
	return static, nil
}

func checkChannels(list []Channels) error {
	for _, c := range list {
		if !isMulticastPrefix(c.Groups) {
			return fmt.Errorf("%w: %v is not an IPv6 multicast prefix", ErrBadAddress, c.Groups)
		}
		if err := checkSource(c.Source); err != nil && c.Source.IsValid() {
			return err
		}
	}
	return nil
}

func importChannels(list []Channels) (core []proxy.Channel) {
	for _, c := range list {
		core = append(core, proxy.Channel{Source: c.Source.As16(), Groups: c.Groups})
	}
	return core
}
