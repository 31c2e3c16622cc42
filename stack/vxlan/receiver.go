package vxlan

import (
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
)

// receiver handles one peer's frames, on goroutines that run while there are any. So the
// hub's reader only sorts datagrams, and never waits for what a peer makes the gateway do.
// MLD has an inbox of its own, so that no other frame waits while it takes its turn.
type receiver struct {
	peer           *peer
	messages, rest inbox

	// These are the reader's.
	station   mac // that the link was last greeted for; zero before the first frame
	keptAlive time.Time
	greetings allowance

	greet atomic.Bool
}

func (r *receiver) init(p *peer, t *turns, pool *atomic.Int64) {
	var free allowance
	r.peer = p
	r.rest.init(pool, r.handle)
	r.messages.init(pool, func(v *buffer.View) {
		if _ = p.admit(); free.spend(time.Now()) { // A link is not made in anyone's turn.
			r.handle(v)
		} else {
			t.take(func() { r.handle(v) })
		}
	})
}

func (r *receiver) put(f frame) {
	// A new link queries by itself. An old one knows nothing of a node that it hears for
	// the first time, or that has taken another's address. And where a keepalive has been
	// lost, so may Reports have.
	isNews := r.station == mac{}
	if f.isKeepalive() {
		now := time.Now()
		wasAway := !r.keptAlive.IsZero() && now.Sub(r.keptAlive) > keepaliveInterval*3/2
		isNews, r.keptAlive = isNews || wasAway || f.source() != r.station, now
	}
	if isNews {
		if r.station = f.source(); r.peer.link.Load() != nil && r.greetings.spend(time.Now()) {
			r.greet.Store(true)
		}
	}
	in := &r.rest
	if f.mayBeMLD() {
		in = &r.messages
	}
	if !in.put(f) {
		r.peer.tunnel.tally.drop(func(c *Counters) { c.QueueFull++ })
	}
}

// handle owns v.
func (r *receiver) handle(v *buffer.View) {
	p := r.peer
	if err := p.admit(); err != nil {
		v.Release()
		p.tunnel.tally.drop(func(c *Counters) { c.NoLink, c.LastError = c.NoLink+1, err })
		return
	}
	if r.greet.Swap(false) {
		p.link.Load().Interface().Announce()
	}
	if frame(v.AsSlice()).isKeepalive() {
		v.Release()
		p.tunnel.tally.received.Add(1)
	} else {
		p.deliver(v)
	}
}
