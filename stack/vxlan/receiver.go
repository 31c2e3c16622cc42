package vxlan

import (
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
)

// receiver handles one peer's frames, on a goroutine that runs while there are any. So
// the hub's reader only sorts datagrams, and never waits for what a peer makes the
// gateway do.
type receiver struct {
	peer  *peer
	turns *turns
	inbox inbox
	run   func() // made once, so that starting it allocates nothing

	allowance allowance
	station   mac // that the peer's link was last greeted for; zero before the first frame
}

func (r *receiver) put(f frame) {
	switch taken, start := r.inbox.put(f); {
	case !taken:
		r.peer.tunnel.tally.drop(func(c *Counters) { c.QueueFull++ })
	case start:
		go r.run()
	}
}

// handle owns v.
func (r *receiver) handle(v *buffer.View) {
	p, f := r.peer, frame(v.AsSlice())
	hadLink := p.link.Load() != nil
	if err := p.admit(); err != nil {
		v.Release()
		p.tunnel.tally.drop(func(c *Counters) { c.NoLink, c.LastError = c.NoLink+1, err })
		return
	}
	// A new link queries by itself. An old one knows nothing of a node that it hears for
	// the first time, or that has taken another's address.
	if r.station == (mac{}) || f.isKeepalive() && f.source() != r.station {
		if r.station = f.source(); hadLink && r.allowance.spend(time.Now()) {
			p.link.Load().Interface().Announce()
		}
	}
	switch {
	case f.isKeepalive():
		v.Release()
		p.tunnel.tally.received.Add(1)
	case f.mayBeMLD() && !r.allowance.spend(time.Now()):
		r.turns.take(func() { p.deliver(v) })
	default:
		p.deliver(v)
	}
}
