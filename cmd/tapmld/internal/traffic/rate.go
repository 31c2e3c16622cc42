package traffic

import "time"

// RatePeriod is the least time over which a rate is taken.
const RatePeriod = time.Second

// Rate turns readings of two totals into their rates over the last second or two. Times
// count from any fixed instant, at which the zero value starts.
type Rate struct {
	older, newer, latest reading // The first two are about RatePeriod apart.
}

type reading struct {
	at             time.Duration
	packets, bytes uint64
}

// Observe takes a reading.
func (r *Rate) Observe(now time.Duration, packets, bytes uint64) {
	if r.latest = (reading{now, packets, bytes}); now-r.newer.at >= RatePeriod {
		r.older, r.newer = r.newer, r.latest
	}
}

// PerSecond returns the rates. A total that has gone down has none.
func (r *Rate) PerSecond(now time.Duration) (packets, bytes float64) {
	seconds := max(now-r.older.at, RatePeriod).Seconds()
	rate := func(from, to uint64) float64 { return float64(to-min(from, to)) / seconds }
	return rate(r.older.packets, r.latest.packets), rate(r.older.bytes, r.latest.bytes)
}
