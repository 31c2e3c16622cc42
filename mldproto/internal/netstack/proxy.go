package netstack

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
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

const (
	// queueBudget is the memory that a proxy's queues share; see [fanout.NewPool].
	queueBudget = 64 << 20

	// newsBatch bounds how long a report to the upstream node holds its lock.
	newsBatch = 256
)

// Proxy ties the nodes of some NICs to the decisions of package proxy, and
// forward.go follows a packet through it. Its lock comes after netstack's and
// before any pump's. No two pumps' locks are ever held together: a downstream
// node's changes go into the database, and from there to the upstream node once
// the first is unlocked.
type Proxy struct {
	protocol *Protocol
	core     *proxy.Proxy[*Port]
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

	proxy *Proxy
	out   *outlet

	// One of these is set. They are used only inside the NIC's Do.
	down *proxy.Downstream[*Port]
	up   *proxy.Upstream[*Port]
}

// NewProxy returns a proxy with no links.
func (p *Protocol) NewProxy(config proxy.Config) *Proxy {
	return &Proxy{protocol: p, core: proxy.New[*Port](config), queues: fanout.NewPool(queueBudget, freeParcel), ports: map[*Port]struct{}{}}
}

// Add makes a NIC a link of the proxy.
func (p *Proxy) Add(id tcpip.NICID, config PortConfig) (*Port, error) {
	nic, err := p.protocol.NIC(id)
	if err != nil {
		return nil, err
	}
	defer p.report()
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.ports == nil:
		return nil, net.ErrClosed
	case config.Upstream && p.upstream.Load() != nil:
		return nil, ErrUpstreamTaken
	}
	port := &Port{NIC: nic, proxy: p}
	if err := nic.Try(func(n *node.Node, now sched.Time) error { return port.start(n, now, config) }); err != nil {
		return nil, err
	}
	p.ports[port] = struct{}{}
	return port, nil
}

func (port *Port) start(n *node.Node, now sched.Time, config PortConfig) (err error) {
	p := port.proxy
	switch {
	case port.NIC.port.Load() != nil:
		return ErrInProxy
	case config.Upstream:
		err = n.StartRelay()
	default:
		config.Router.MappedSources = p.core.MappedSources
		if err = checkStatic(n, config); err == nil {
			port.Router, err = n.StartRouter(now, config.Router)
		}
	}
	if err != nil {
		return err
	}

	// The way out comes first, as packets may take it as soon as the core has the link.
	port.Link = p.core.NewLink(port, config.Policy)
	port.out = newOutlet(port, config)
	if config.Upstream {
		port.up = port.StartUpstream()
		p.upstream.Store(port)
	} else {
		port.down = port.StartDownstream(config.DownstreamConfig)
		port.Router.Observe(port.down, p.report)
	}
	port.NIC.port.Store(port)
	return nil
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
		for group, view := range port.down.Groups() {
			f(group, view)
		}
	})
}

// report brings the upstream node up to date with the database. It does not wait
// for the link.
func (p *Proxy) report() {
	for up := p.upstream.Load(); up != nil && p.core.HasNews(); up = p.upstream.Load() {
		up.NIC.Do(func(n *node.Node, now sched.Time) {
			for i := 0; i < newsBatch && p.upstream.Load() == up; i++ {
				group, f, ok := up.up.TakeNews()
				if !ok {
					return
				}
				n.Relay(now, group, f)
			}
		})
	}
}

// Remove takes the link out of the proxy, if it is in, and waits for the leaves on
// that link to be sent.
func (port *Port) Remove() {
	port.detach()
	port.NIC.flush()
}

// detach is Remove with no wait for the link.
func (port *Port) detach() {
	p := port.proxy
	p.mu.Lock()
	if _, in := p.ports[port]; in {
		delete(p.ports, port)
		port.stop()
	}
	p.mu.Unlock()
	port.NIC.attached.release(node.RouterGroups...)
	p.report()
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
	return nil
}
