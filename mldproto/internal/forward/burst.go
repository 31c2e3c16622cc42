package forward

import (
	"sync"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/forward/queue"
)

// maxBurst is the most packets that a burst gathers. Merged frames can make many of one.
const maxBurst = 64

// reader is the Owner of the packets from a link that reads several at once, as package
// tapdev does.
type reader interface {
	// AtEnd has f called once all that was read with this packet has been delivered. It
	// returns false, and does nothing, if the packet came alone.
	AtEnd(f func()) bool

	// Linger lets the link leave datagrams unread for so long, and reports whether it can.
	Linger(time.Duration) bool
}

// burst gathers the packets that a link has read together, so that each other link gets
// its part of them in one write.
type burst struct {
	pool *queue.Pool[packet]
	end  func() // flush, kept so that no burst allocates

	mu      sync.Mutex
	packets *gathered // nil between bursts
}

// gathered is the packets of one burst, and where they go.
type gathered struct {
	items  []*item
	routes []*recipients // of each item
	shares []share
	places map[*writer]int // in shares
}

// share is the packets for one link that has no queue.
type share struct {
	out   *writer
	items []*item
}

var gatheredPool = sync.Pool{New: func() any { return &gathered{places: map[*writer]int{}} }}

// add owns the item and its recipients, unless it returns false.
func (b *burst) add(r reader, it *item, to *recipients) bool {
	b.mu.Lock()
	if b.packets == nil {
		if !r.AtEnd(b.end) {
			b.mu.Unlock()
			return false
		}
		b.packets, _ = gatheredPool.Get().(*gathered)
	}
	b.packets.add(it, to)
	full := len(b.packets.items) == maxBurst
	b.mu.Unlock()
	if full {
		b.flush()
	}
	return true
}

func (g *gathered) add(it *item, to *recipients) {
	g.items, g.routes = append(g.items, it), append(g.routes, to)
	for _, out := range to.unqueued {
		i, ok := g.places[out]
		if !ok {
			if i = len(g.places); i == len(g.shares) {
				g.shares = append(g.shares, share{})
			}
			g.places[out], g.shares[i].out = i, out
		}
		g.shares[i].items = append(g.shares[i].items, it)
	}
}

func (b *burst) flush() {
	b.mu.Lock()
	g := b.packets
	b.packets = nil
	b.mu.Unlock()
	if g == nil {
		return
	}
	for i, s := range g.shares[:len(g.places)] {
		s.out.Write(s.items)
		clear(s.items)
		g.shares[i] = share{items: s.items[:0]}
	}
	queued := false
	for i, to := range g.routes {
		if len(to.queues) > 0 {
			queued = true
			b.pool.Hold(g.items[i], to.queues)
		} else {
			freeItem(g.items[i])
		}
		to.release()
	}
	if queued {
		b.pool.Flush()
	}
	clear(g.items)
	clear(g.routes)
	clear(g.places)
	g.items, g.routes = g.items[:0], g.routes[:0]
	gatheredPool.Put(g)
}
