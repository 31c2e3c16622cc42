package mldproto

import (
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// OnEvent has f called with each of the link's events, until stop is called or the
// NIC is removed. It suits a reader of many links, as [Interface.Events] keeps a large
// buffer for each. The link's lock is held meanwhile, so f must neither wait nor call
// the stack.
func (l ProxyLink) OnEvent(f func(Event)) (stop func()) {
	w := &callback{l.port.NIC, f}
	w.nic.Do(func(n *node.Node, _ sched.Time) { n.Journal.Watch(w) })
	return func() { w.nic.Do(func(n *node.Node, _ sched.Time) { n.Journal.Unwatch(w) }) }
}

// callback implements node.Watcher for one call of OnEvent.
type callback struct {
	nic *netstack.NIC
	f   func(Event)
}

func (c *callback) Notify(core node.Event) {
	ev := exportEvent(core)
	ev.Time = c.nic.Now()
	c.f(ev)
}

func (*callback) End() {}
