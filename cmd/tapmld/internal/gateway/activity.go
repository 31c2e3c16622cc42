package gateway

import (
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

const samplePeriod = time.Second

// activity turns readings of a link's counters into rates, and into the time of the
// last drop for each reason.
type activity struct {
	mu                   sync.Mutex
	older, newer, latest reading // The first two are about samplePeriod apart.
	drops                map[string]lastDrop
}

type reading struct {
	at                         time.Time
	received, forwarded, bytes uint64
}

type lastDrop struct {
	packets uint64
	at      time.Time
}

// observe takes a reading, and returns it. It calls read with its lock held, so that
// readings come in order.
func (a *activity) observe(now time.Time, read func() (*port, map[string]uint64)) (*port, map[string]uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	p, counters := read()
	if a.drops == nil {
		a.drops, a.older.at, a.newer.at = map[string]lastDrop{}, now, now
	}
	a.latest = reading{now, counters[control.PacketsReceived], counters[control.PacketsForwarded], counters[control.BytesForwarded]}
	if now.Sub(a.newer.at) >= samplePeriod*9/10 { // A tick may come a little sooner than the last did.
		a.older, a.newer = a.newer, a.latest
	}
	for name, n := range counters {
		if reason, ok := strings.CutPrefix(name, control.PacketsDropped); ok && n > a.drops[reason].packets {
			a.drops[reason] = lastDrop{n, now}
		}
	}
	return p, counters
}

// describe fills in l as of the latest reading.
func (a *activity) describe(l *control.ProxyLink) {
	a.mu.Lock()
	defer a.mu.Unlock()
	seconds := max(a.latest.at.Sub(a.older.at), samplePeriod).Seconds()
	rate := func(count uint64) float64 { return math.Round(10*float64(count)/seconds) / 10 }
	l.ReceivedRate, l.ForwardedRate = rate(a.latest.received-a.older.received), rate(a.latest.forwarded-a.older.forwarded)
	l.BitRate = math.Round(rate(8 * (a.latest.bytes - a.older.bytes)))
	l.Drops = control.Map(slices.Sorted(maps.Keys(a.drops)), func(reason string) control.Drop {
		d := a.drops[reason]
		return control.Drop{Reason: reason, Packets: d.packets, Idle: control.InSeconds(max(0, a.latest.at.Sub(d.at)))}
	})
}
