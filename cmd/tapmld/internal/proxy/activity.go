package proxy

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
)

// The types of this file turn readings of counters into rates and times, so that no
// packet has to pay for those. A count may go down, as it does when a device comes back.

// rates has a link's rates over the last second or two.
type rates struct {
	start               time.Time     // of the first reading
	latest              time.Duration // from then to the last
	received, forwarded traffic.Rate
}

func (r *rates) observe(now time.Time, c mldproto.ProxyLinkCounters) {
	r.start = cmp.Or(r.start, now)
	r.latest = now.Sub(r.start)
	r.received.Observe(r.latest, c.Received, 0)
	r.forwarded.Observe(r.latest, c.Forwarded, c.ForwardedBytes)
}

// describe fills in the rates of l.
func (r *rates) describe(l *control.ProxyLink) {
	received, _ := r.received.PerSecond(r.latest)
	forwarded, bytes := r.forwarded.PerSecond(r.latest)
	l.ReceivedRate, l.ForwardedRate, l.BitRate = control.ToTenths(received), control.ToTenths(forwarded), math.Round(8*control.ToTenths(bytes))
}

// drops has the time of the last drop for each reason.
type drops[Reason ~string] map[Reason]lastDrop

type lastDrop struct {
	count uint64
	at    time.Time
}

func (d drops[Reason]) observe(now time.Time, counts map[Reason]uint64) {
	for reason, n := range counts {
		if last := d[reason]; n > last.count {
			d[reason] = lastDrop{n, now}
		} else if n < last.count {
			d[reason] = lastDrop{n, last.at}
		}
	}
}

// describe takes each total from the counter whose name is the prefix and the reason.
func (d drops[Reason]) describe(now time.Time, prefix string, counters map[string]uint64) []control.Drop {
	return control.Map(slices.Sorted(maps.Keys(d)), func(reason Reason) control.Drop {
		return control.Drop{Reason: string(reason), Packets: counters[prefix+string(reason)], Idle: control.InSeconds(now.Sub(d[reason].at))}
	})
}
