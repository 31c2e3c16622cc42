package vxlan

import (
	"cmp"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack/internal/packet"
)

const (
	// defaultQueryInterval stands in until a Query names one (RFC 3810 §9.2).
	defaultQueryInterval = 125 * time.Second

	// firstRetry is the wait for the Query with which a hub greets a new peer.
	firstRetry = time.Second
)

// announcer has a peer speak up while its hub is silent, since a hub that has restarted
// cannot query a peer that it has never heard. It starts when a Query is half an
// interval overdue, and backs off until it speaks once in each interval.
type announcer struct {
	clock tcpip.Clock

	mu          sync.Mutex
	subscribers []func()
	timer       tcpip.Timer   // nil until there is something to wait for
	interval    time.Duration // the hub's, or zero
	retry       time.Duration // the wait after the last announcement; zero if a Query has followed
	stopped     bool
}

func (a *announcer) subscribe(f func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.subscribers = append(a.subscribers, f); a.timer == nil {
		a.backOffLocked()
	}
}

// queried takes a General Query's interval, which is zero if it names none.
func (a *announcer) queried(interval time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.interval, a.retry = interval, 0
	a.waitLocked(cmp.Or(interval, defaultQueryInterval) * 3 / 2)
}

func (a *announcer) announce() {
	a.mu.Lock()
	subscribers := a.subscribers
	a.backOffLocked()
	a.mu.Unlock()
	for _, f := range subscribers {
		f()
	}
}

func (a *announcer) backOffLocked() {
	a.retry = min(cmp.Or(2*a.retry, firstRetry), cmp.Or(a.interval, defaultQueryInterval))
	a.waitLocked(a.retry)
}

func (a *announcer) waitLocked(d time.Duration) {
	switch {
	case a.stopped:
	case a.timer == nil:
		a.timer = a.clock.AfterFunc(d, a.announce)
	default:
		a.timer.Reset(d)
	}
}

func (a *announcer) stop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.stopped = true; a.timer != nil {
		a.timer.Stop()
	}
}

// generalQueryInterval reports whether a packet is a General Query, and returns the
// interval that it names. An MLDv1 Query names none.
func generalQueryInterval(ip header.IPv6) (_ time.Duration, ok bool) {
	message, ok := packet.ICMP(ip)
	if !ok || len(message) < header.ICMPv6HeaderSize+header.MLDMinimumSize || message.Type() != header.ICMPv6MulticastListenerQuery {
		return 0, false
	}
	query := message.MessageBody()
	general := header.MLD(query).MulticastAddress() == header.IPv6Any
	if len(query) < header.MLDv2QueryMinimumSize {
		return 0, general
	}
	return header.MLDv2Query(query).QuerierQueryInterval(), general
}
