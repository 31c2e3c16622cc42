package traffic

import (
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Batch lets datagrams wait for a time, so that many share one wake-up and one write. They
// wait in their link if that can be done, as there they wake nobody, and else in the spools.
// A nil Batch holds nothing back.
type Batch struct {
	limit         time.Duration
	inLink, ended atomic.Bool
	inBurst       atomic.Bool // the link has more to deliver at once, and then the spools are woken
	spools        []*Spool
}

// lingerer is the Owner of a tapdev.Device's packets.
type lingerer interface {
	Linger(time.Duration) bool
	AtEnd(func()) bool
}

// NewBatch returns nil for no time.
func NewBatch(limit time.Duration) *Batch {
	if limit == 0 {
		return nil
	}
	return &Batch{limit: limit}
}

// Wrap returns a link that is asked to let datagrams wait.
func (b *Batch) Wrap(link stack.LinkEndpoint) stack.LinkEndpoint {
	if b == nil {
		return link
	}
	end := b.endBurst
	return wrapper{link, func(_ tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
		if l, ok := pkt.Owner.(lingerer); ok && !b.inBurst.Load() && !b.ended.Load() {
			b.inLink.Store(l.Linger(b.limit))
			b.inBurst.Store(l.AtEnd(end))
		}
	}}
}

func (b *Batch) endBurst() {
	b.inBurst.Store(false)
	for _, s := range b.spools {
		s.endBurst()
	}
}

func (b *Batch) isInBurst() bool { return b != nil && b.inBurst.Load() }

// wait returns how long a spool holds a piece back.
func (b *Batch) wait() time.Duration {
	if b == nil || b.inLink.Load() {
		return 0
	}
	return b.limit
}

// End returns once the link has had the time to deliver what waits in it.
func (b *Batch) End() {
	const margin = 20 * time.Millisecond
	if b != nil && !b.ended.Swap(true) && b.inLink.Load() {
		time.Sleep(b.limit + margin)
	}
}
