package forward

import (
	"sync/atomic"

	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// newsBatch is how many groups and sources a link reports in one turn at the upstream
// node's lock, and how many it may leave for later.
const newsBatch = 256

// reporter carries one downstream link's news to the upstream node. So each link pays
// for its own changes, and only one that makes many ever waits for that node.
type reporter struct {
	proxy   *Proxy
	backlog *proxy.Backlog
	later   atomic.Bool // a timer will flush the backlog
}

// report is called with no lock held, perhaps by the link's reader.
func (r *reporter) report() {
	for size := r.backlog.Size(); size > 0; size = r.backlog.Size() {
		if !r.tell(size > newsBatch) {
			if !r.later.Swap(true) {
				r.proxy.protocol.Stack.Clock().AfterFunc(0, r.flush)
			}
			return
		}
	}
}

func (r *reporter) flush() {
	for r.later.Store(false); r.backlog.Size() > 0; {
		r.tell(true)
	}
}

// tell reports one batch. Unless it may wait, it returns false if the node is busy.
func (r *reporter) tell(wait bool) bool {
	up := r.proxy.upstream.Load()
	if up == nil {
		// A link that becomes the upstream one reads the whole database. It is known here
		// before it begins, so news that was taken before this second look is of no use.
		news := r.backlog.Take(newsBatch)
		if up = r.proxy.upstream.Load(); up != nil {
			up.NIC.Do(func(n *node.Node, now sched.Time) { up.relay(n, now, news...) })
		}
		return true
	}
	// News that is taken under the lock cannot be left with a node that has been replaced.
	relay := func(n *node.Node, now sched.Time) {
		if r.proxy.upstream.Load() == up {
			up.relay(n, now, r.backlog.Take(newsBatch)...)
		}
	}
	if wait {
		up.NIC.Do(relay)
		return true
	}
	return up.NIC.TryDo(relay)
}

// relay runs inside the Do of a link that is, or was, the upstream one.
func (l *Link) relay(n *node.Node, now sched.Time, news ...proxy.News) {
	for _, it := range news {
		if l.proxy.upstream.Load() == l {
			anySource, sources := l.up.Read(it)
			n.Relay(now, it.Group, anySource, sources)
		}
	}
}
