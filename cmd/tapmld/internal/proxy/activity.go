package proxy

import (
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// The types of this file turn readings of counters into rates and times, so that no
// packet has to pay for those. A count may go down, as it does when a device comes back.

const samplePeriod = time.Second

// rates has a link's rates over the last second or two.
type rates struct {
	mu                   sync.Mutex
	older, newer, latest reading // The first two are about samplePeriod apart.
}

type reading struct {
	at                         time.Time
	received, forwarded, bytes uint64
}

func (r *rates) observe(now time.Time, c mldproto.ProxyLinkCounters) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.latest = (reading{now, c.Received, c.Forwarded, c.ForwardedBytes}); r.newer.at.IsZero() {
		r.older.at, r.newer.at = now, now
	} else if now.Sub(r.newer.at) >= samplePeriod {
		r.older, r.newer = r.newer, r.latest
	}
}

// describe fills in the rates of l.
func (r *rates) describe(l *control.ProxyLink) {
	r.mu.Lock()
	defer r.mu.Unlock()
	seconds := max(r.latest.at.Sub(r.older.at), samplePeriod).Seconds()
	rate := func(from, to uint64) float64 { return math.Round(10*float64(to-min(from, to))/seconds) / 10 }
	l.ReceivedRate, l.ForwardedRate = rate(r.older.received, r.latest.received), rate(r.older.forwarded, r.latest.forwarded)
	l.BitRate = math.Round(8 * rate(r.older.bytes, r.latest.bytes))
}

// losses has the time of the last drop for each reason.
type losses[Reason ~string] struct {
	mu   sync.Mutex
	last map[Reason]loss
}

type loss struct {
	count uint64
	at    time.Time
}

func (l *losses[Reason]) observe(now time.Time, counts map[Reason]uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.last == nil {
		l.last = map[Reason]loss{}
	}
	for reason, n := range counts {
		if last := l.last[reason]; n > last.count {
			l.last[reason] = loss{n, now}
		} else if n < last.count {
			l.last[reason] = loss{n, last.at}
		}
	}
}

// describe takes each total from the counter whose name is the prefix and the reason.
func (l *losses[Reason]) describe(now time.Time, prefix string, counters map[string]uint64) []control.Drop {
	l.mu.Lock()
	defer l.mu.Unlock()
	return control.Map(slices.Sorted(maps.Keys(l.last)), func(reason Reason) control.Drop {
		idle := max(0, now.Sub(l.last[reason].at))
		return control.Drop{Reason: string(reason), Packets: counters[prefix+string(reason)], Idle: control.InSeconds(idle)}
	})
}
