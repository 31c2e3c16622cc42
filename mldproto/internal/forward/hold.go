package forward

import (
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// hold ends the wait of the packets that the queues hold back. They share one timer, and
// so one wake-up.
type hold struct {
	limit time.Duration // zero if nothing is held back
	clock tcpip.Clock
	flush func()
	armed atomic.Bool
}

// arm comes after a packet has been held.
func (h *hold) arm() {
	if !h.armed.Swap(true) {
		h.clock.AfterFunc(h.limit, func() {
			h.armed.Store(false)
			h.flush()
		})
	}
}
