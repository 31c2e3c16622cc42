package stack

import (
	"log/slog"
	"slices"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// Other nodes can cause these warnings at will, so each period has at most one for
// an address, and a limited number in all.
const (
	duplicatePeriod      = time.Minute
	maxDuplicateWarnings = 16
)

// duplicateLog warns of addresses that another node has too (RFC 4862 §5.4.5).
type duplicateLog struct {
	log   *slog.Logger
	clock tcpip.Clock

	mu        sync.Mutex
	periodEnd tcpip.MonotonicTime
	warned    []tcpip.Address // in this period
}

// warn may be called with netstack's locks held.
func (d *duplicateLog) warn(a tcpip.Address, message string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if now := d.clock.NowMonotonic(); !now.Before(d.periodEnd) {
		d.periodEnd, d.warned = now.Add(duplicatePeriod), nil
	}
	if len(d.warned) == maxDuplicateWarnings || slices.Contains(d.warned, a) {
		return
	}
	d.warned = append(d.warned, a)
	d.clock.AfterFunc(0, func() {
		d.log.Warn(message, "address", a.String(), "fix", "give one of the two nodes another address or MAC")
	})
}
