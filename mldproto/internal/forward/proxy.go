// Package forward is a proxy's data path. It ties the NICs of a stack to the decisions of
// package proxy, and queues packets for them. It applies no rule itself.
package forward

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/budget"
	"github.com/tapmld/tapmld/mldproto/internal/forward/queue"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// The reasons for which a NIC cannot be added to a proxy.
var (
	ErrInProxy       = errors.New("the NIC is already a link of a proxy")
	ErrUpstreamTaken = errors.New("the proxy already has an upstream link")
)

// Proxy is a set of links, and forward.go follows a packet through it. Its lock comes
// after netstack's and before any pump's.
//
// No two pumps' locks are ever held together: a downstream
// node's changes go into the database, and its [reporter] takes the news to the
// upstream node once the first is unlocked.
type Proxy struct {
	protocol  *netstack.Protocol
	core      *proxy.Proxy[*Link]
	tables    *budget.Budget
	elastic   bool // the budget grows for a link whose limits have been raised
	queues    *queue.Pool[packet]
	hold      hold
	shortcuts shortcuts
	reflected reflectedLoops
	routed    routedLoops
	upstream  atomic.Pointer[Link]

	mu    sync.Mutex         // held to add or remove a link
	links map[*Link]struct{} // nil once closed
}

// DefaultMemory is a proxy's budget in bytes, unless it is given another.
const DefaultMemory = 512e6

// NewProxy returns a proxy with no links. Of each 32 bytes of its memory, 27 are for the
// links' tables and 2 for their queues. The rest is left for the links themselves.
// Datagrams may wait for as long as batch.
func NewProxy(p *netstack.Protocol, config proxy.Config, memory int64, batch time.Duration) *Proxy {
	part := cmp.Or(memory, DefaultMemory) / 32
	x := &Proxy{
		protocol: p, core: proxy.New[*Link](config), links: map[*Link]struct{}{},
		tables: budget.New(27 * part), elastic: memory == 0, queues: queue.NewPool(int(min(2*part, math.MaxInt32)), freeItem),
	}
	x.shortcuts.stack = p.Stack
	x.hold = hold{limit: batch, clock: p.Stack.Clock(), flush: x.queues.Flush}
	return x
}

// Add makes a NIC a link of the proxy.
func (p *Proxy) Add(id tcpip.NICID, config LinkConfig) (*Link, error) {
	nic, err := p.protocol.NIC(id)
	if err != nil {
		return nil, err
	}
	l := &Link{NIC: nic, proxy: p}
	l.burst.pool, l.burst.end = p.queues, l.burst.flush
	groups, err := p.enter(l, config)
	if err != nil {
		return nil, err
	}
	l.catchUp(groups)
	return l, nil
}

// enter returns the groups that an upstream link has yet to be told of.
func (p *Proxy) enter(l *Link, config LinkConfig) (groups []proxy.News, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.links == nil:
		return nil, net.ErrClosed
	case config.Upstream && p.upstream.Load() != nil:
		return nil, ErrUpstreamTaken
	}
	err = l.NIC.Try(func(n *node.Node, now sched.Time) (err error) {
		groups, err = l.start(n, now, config)
		return err
	})
	if err == nil {
		p.links[l] = struct{}{}
	}
	return groups, err
}

// Links returns the links, in no set order.
func (p *Proxy) Links() []*Link {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Keys(p.links))
}

// Close removes every link, and waits for the leaves on all of them together.
func (p *Proxy) Close() error {
	p.mu.Lock()
	links := p.links
	p.links = nil
	for l := range links {
		l.stop()
	}
	p.mu.Unlock()
	if links == nil {
		return net.ErrClosed
	}
	netstack.AtOnce(slices.Collect(maps.Keys(links)), (*Link).Remove)
	return nil
}
