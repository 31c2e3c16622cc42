package netstack

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/budget"
	"github.com/tapmld/tapmld/mldproto/internal/fanout"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// The reasons for which a NIC cannot be added to a proxy.
var (
	ErrInProxy       = errors.New("the NIC is already a link of a proxy")
	ErrUpstreamTaken = errors.New("the proxy already has an upstream link")
)

// Proxy ties the nodes of some NICs to the decisions of package proxy, and
// forward.go follows a packet through it. Its lock comes after netstack's and
// before any pump's. No two pumps' locks are ever held together: a downstream
// node's changes go into the database, and its [reporter] takes the news to the
// upstream node once the first is unlocked.
type Proxy struct {
	protocol *Protocol
	core     *proxy.Proxy[*Port]
	tables   *budget.Budget
	elastic  bool // the budget grows for a link whose limits have been raised
	queues   *fanout.Pool[transit]
	upstream atomic.Pointer[Port]

	mu    sync.Mutex         // held to add or remove a port
	ports map[*Port]struct{} // nil once closed
}

// PortConfig is the settings of one link of a proxy.
type PortConfig struct {
	proxy.Policy
	proxy.DownstreamConfig
	Upstream    bool
	Router      node.RouterConfig
	QueueBytes  int
	NonBlocking bool // it needs no queue
}

// Port is a NIC as a link of a proxy.
type Port struct {
	*proxy.Link[*Port]
	NIC    *NIC
	Router *node.Router // nil upstream

	proxy    *Proxy
	out      *outlet
	answers  *detour // nil if the link never blocks
	messages *detour // nil downstream
	news     reporter

	// One of these is set. They are used only inside the NIC's Do.
	down *proxy.Downstream[*Port]
	up   *proxy.Upstream[*Port]
}

// DefaultMemory is a proxy's budget in bytes, unless it is given another.
const DefaultMemory = 512e6

// NewProxy returns a proxy with no links. Of each 32 bytes of its memory, 27 are for the
// links' tables and 2 for their queues. The rest is left for the links themselves.
func (p *Protocol) NewProxy(config proxy.Config, memory int64) *Proxy {
	part := cmp.Or(memory, DefaultMemory) / 32
	return &Proxy{
		protocol: p, core: proxy.New[*Port](config), ports: map[*Port]struct{}{},
		tables: budget.New(27 * part), elastic: memory == 0, queues: fanout.NewPool(int(min(2*part, math.MaxInt32)), freeParcel),
	}
}

// Add makes a NIC a link of the proxy.
func (p *Proxy) Add(id tcpip.NICID, config PortConfig) (*Port, error) {
	nic, err := p.protocol.NIC(id)
	if err != nil {
		return nil, err
	}
	port := &Port{NIC: nic, proxy: p}
	groups, err := p.enter(port, config)
	if err != nil {
		return nil, err
	}
	for _, group := range groups {
		nic.Do(func(n *node.Node, now sched.Time) { port.relay(n, now, port.up.Whole(group)) })
	}
	if port.down != nil {
		port.news.flush()
	}
	return port, nil
}

// enter returns the groups that an upstream link has yet to be told of.
func (p *Proxy) enter(port *Port, config PortConfig) (groups []addr.Addr, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.ports == nil:
		return nil, net.ErrClosed
	case config.Upstream && p.upstream.Load() != nil:
		return nil, ErrUpstreamTaken
	}
	err = port.NIC.Try(func(n *node.Node, now sched.Time) (err error) {
		groups, err = port.start(n, now, config)
		return err
	})
	if err == nil {
		p.ports[port] = struct{}{}
	}
	return groups, err
}

func (port *Port) start(n *node.Node, now sched.Time, config PortConfig) (groups []addr.Addr, err error) {
	p, account := port.proxy, port.proxy.tables.Open()
	switch {
	case port.NIC.port.Load() != nil:
		return nil, ErrInProxy
	case config.Upstream:
		err = n.StartRelay()
	default:
		config.Router.MappedSources, config.Router.Proxy, config.Router.Account = p.core.MappedSources, true, account
		if err = checkStatic(n, config); err == nil {
			port.Router, err = n.StartRouter(now, config.Router)
		}
	}
	if err != nil {
		return nil, err
	}

	// The way out comes first, as packets may take it as soon as the core has the link.
	port.Link = p.core.NewLink(port, config.Policy, account)
	if port.out = newOutlet(port, config); !config.NonBlocking {
		port.answers = newDetour(port, func(r *stack.Route, pkt *stack.PacketBuffer) {
			_ = port.NIC.link.NetworkInterface.WritePacket(r, pkt) // Nobody waits for it.
		})
	}
	if config.Upstream {
		port.messages = newDetour(port, func(_ *stack.Route, pkt *stack.PacketBuffer) { port.NIC.arrivals.handleControl(pkt, false, nil) })
		p.upstream.Store(port) // From here on no news is lost, though it waits for this lock.
		port.up, groups = port.StartUpstream()
	} else {
		if p.elastic {
			p.tables.MakeRoom(config.Router.FullCost())
		}
		port.down = port.StartDownstream(config.DownstreamConfig, port.Router.Table())
		port.news.proxy, port.news.backlog = p, &port.down.Backlog
		port.Router.Observe(port.down, port.news.report)
	}
	port.NIC.port.Store(port)
	return groups, nil
}

func checkStatic(n *node.Node, config PortConfig) error {
	for group, f := range config.Static {
		if err := n.Table.CheckMode(group, f.Mode); err != nil {
			return fmt.Errorf("static join of %v: %w", group, err)
		}
	}
	return nil
}

// EachGroup calls f, which must not call netstack, for each group that a
// downstream link wants.
func (port *Port) EachGroup(f func(addr.Addr, proxy.GroupView)) {
	if port.down == nil {
		return
	}
	port.NIC.Do(func(*node.Node, sched.Time) {
		if port.NIC.port.Load() != port {
			return
		}
		for group, view := range port.down.Groups() {
			f(group, view)
		}
	})
}

// Remove takes the link out of the proxy, if it is in, and waits for the leaves on
// that link to be sent.
func (port *Port) Remove() {
	port.detach()
	port.purge()
	port.NIC.flush()
}

// detach is the part of Remove that does not grow with a downstream link's table.
func (port *Port) detach() {
	p := port.proxy
	p.mu.Lock()
	if _, in := p.ports[port]; in {
		delete(p.ports, port)
		port.stop()
	}
	p.mu.Unlock()
	port.NIC.attached.release(node.RouterGroups...)
}

// purge takes a detached link's groups out of the database, and has them left upstream.
func (port *Port) purge() {
	for more := port.down != nil; more; port.news.flush() {
		port.NIC.Do(func(*node.Node, sched.Time) { more = port.down.Purge() })
	}
}

func (port *Port) stop() {
	port.NIC.Do(func(n *node.Node, now sched.Time) {
		port.NIC.port.Store(nil)
		if port.up != nil {
			port.proxy.upstream.Store(nil)
			port.up.Remove()
			n.StopRelay(now)
		} else {
			port.Router.Observe(nil, nil)
			port.down.Remove()
			n.StopRouter(now, port.Router)
		}
	})
	port.out.close()
	port.answers.close()
	port.messages.close()
}

// Ports returns the links, in no set order.
func (p *Proxy) Ports() []*Port {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Keys(p.ports))
}

// Close removes every link, and waits for the leaves on all of them together.
func (p *Proxy) Close() error {
	p.mu.Lock()
	ports := p.ports
	p.ports = nil
	var nics []*NIC
	for port := range ports {
		port.stop()
		nics = append(nics, port.NIC)
	}
	p.mu.Unlock()
	if ports == nil {
		return net.ErrClosed
	}
	atOnce(nics, func(nic *NIC) {
		nic.attached.release(node.RouterGroups...)
		nic.flush()
	})
	for port := range ports {
		port.purge()
	}
	return nil
}
