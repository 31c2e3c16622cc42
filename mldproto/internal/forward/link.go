package forward

import (
	"fmt"

	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// LinkConfig is the settings of one link of a proxy.
type LinkConfig struct {
	proxy.Policy
	proxy.DownstreamConfig
	Upstream    bool
	Router      node.RouterConfig
	QueueBytes  int
	NonBlocking bool // it needs no queue
}

// Link is a NIC as a link of a proxy.
type Link struct {
	*proxy.Interface[*Link]
	NIC    *netstack.NIC
	Router *node.Router // nil upstream

	proxy    *Proxy
	burst    burst
	out      *writer
	answers  *detour // nil if the link never blocks
	messages *detour // nil downstream
	news     reporter

	config LinkConfig // used only inside the NIC's Do

	// One of these is set. They are used only inside the NIC's Do.
	down *proxy.Downstream[*Link]
	up   *proxy.Upstream[*Link]
}

func (l *Link) start(n *node.Node, now sched.Time, config LinkConfig) (groups []proxy.News, err error) {
	p, account := l.proxy, l.proxy.tables.Open()
	switch {
	case l.NIC.Forwarder() != nil:
		return nil, ErrInProxy
	case config.Upstream:
		err = n.StartRelay()
	default:
		config.Router.MappedSources, config.Router.Proxy, config.Router.Account = p.core.MappedSources, true, account
		if err = checkStatic(n, config); err == nil {
			l.Router, err = n.StartRouter(now, config.Router)
		}
	}
	if err != nil {
		return nil, err
	}

	// The way out comes first, as packets may take it as soon as the core has the link.
	l.Interface = p.core.NewInterface(l, config.Policy, account)
	l.remember(config)
	if l.out = newWriter(l, config); !config.NonBlocking {
		l.answers = newDetour(l, func(r *stack.Route, pkt *stack.PacketBuffer) {
			_ = l.NIC.Device.WritePacket(r, pkt) // Nobody waits for it.
		})
	}
	if config.Upstream {
		l.messages = newDetour(l, func(_ *stack.Route, pkt *stack.PacketBuffer) { l.NIC.HandleMessage(pkt) })
		p.upstream.Store(l) // From here on no news is lost, though it waits for this lock.
		l.up, groups = l.StartUpstream()
	} else {
		if p.elastic {
			p.tables.MakeRoom(config.Router.FullCost())
		}
		l.down = l.StartDownstream(config.DownstreamConfig, l.Router.Table())
		l.news.proxy, l.news.backlog = p, &l.down.Backlog
		l.Router.Observe(l.down, l.news.report)
	}
	l.NIC.SetForwarder(l)
	return groups, nil
}

func checkStatic(n *node.Node, config LinkConfig) error {
	for group, f := range config.Static {
		if err := n.Table.CheckMode(group, f.Mode); err != nil {
			return fmt.Errorf("static join of %v: %w", group, err)
		}
	}
	return nil
}

// EachGroup calls f, which must not call netstack, for each group that a
// downstream link wants.
func (l *Link) EachGroup(f func(addr.Addr, proxy.GroupView)) {
	if l.down == nil {
		return
	}
	l.NIC.Do(func(*node.Node, sched.Time) {
		if l.NIC.Forwarder() != l {
			return
		}
		for group, view := range l.down.Groups() {
			f(group, view)
		}
	})
}

// Remove takes the link out of the proxy, if it is in, and waits for the leaves on
// that link to be sent.
func (l *Link) Remove() {
	l.Detach()
	l.Purge()
	l.NIC.Flush()
}

// Closing implements netstack.Forwarder. Other links' packets need netstack's lock, and a
// table may be large, so that is taken apart later.
func (l *Link) Closing() {
	l.Detach()
	l.NIC.Protocol.Stack.Clock().AfterFunc(0, l.Purge)
}

// Detach is the part of Remove that does not grow with a downstream link's table.
func (l *Link) Detach() {
	p := l.proxy
	p.mu.Lock()
	if _, in := p.links[l]; in {
		delete(p.links, l)
		l.stop()
	}
	p.mu.Unlock()
	l.NIC.StopRouter(l.Router) // This lets go of its groups.
}

// Purge takes a detached link's groups out of the database, and has them left upstream.
func (l *Link) Purge() {
	for more := l.down != nil; more; l.news.flush() {
		l.NIC.Do(func(*node.Node, sched.Time) { more = l.down.Purge() })
	}
}

func (l *Link) stop() {
	l.NIC.Do(func(n *node.Node, now sched.Time) {
		l.NIC.SetForwarder(nil)
		if l.up != nil {
			l.proxy.upstream.Store(nil)
			l.up.Remove()
			n.StopRelay(now)
		} else {
			l.Router.Observe(nil, nil)
			l.down.Remove()
			n.StopRouter(now, l.Router)
		}
	})
	l.out.close()
	l.answers.close()
	l.messages.close()
}
