package router

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// The rig's router is fe80::5, so mldtest.Peer wins an election against it.
var ourAddress, loser = mldtest.Addr("fe80::5"), mldtest.Addr("fe80::9")

type rig struct {
	*testing.T
	*Router
	now sched.Time
}

func defaults() Config {
	return Config{IsSSM: func(addr.Addr) bool { return false }, Variables: Variables{
		Robustness: 2, QueryInterval: 125 * time.Second, QueryResponseInterval: 10 * time.Second,
		StartupQueryInterval: 125 * time.Second / 4, StartupQueryCount: 2, LastListenerQueryInterval: time.Second,
		MaxGroups: 1 << 16, MaxSources: 1024, MaxSourcesTotal: 1 << 20, MaxTracked: 1 << 18,
	}}
}

func newRig(t *testing.T, options ...func(*Config)) *rig {
	config := defaults()
	for _, option := range options {
		option(&config)
	}
	r := &rig{T: t, Router: New(config, new(Stats))}
	r.SetAddress(0, ourAddress)
	return r
}

func (r *rig) hear(texts ...string) {
	for _, text := range texts {
		r.hearFrom(mldtest.Peer, mldtest.Message(text))
	}
}

func (r *rig) hearFrom(from addr.Addr, m *wire.Message) {
	if m.Src = from; m.Type.IsQuery() {
		r.HandleQuery(r.now, m)
	} else {
		r.HandleReport(r.now, m)
	}
}

// waitAll lets d pass, and returns what was sent.
func (r *rig) waitAll(d time.Duration) (log mldtest.Log) {
	start, end := r.now, r.now.Add(d)
	for at := min(r.NextExpiry(), r.NextQuery()); at <= end; at = min(r.NextExpiry(), r.NextQuery()) {
		r.now = max(r.now, at)
		r.Expire(r.now)
		for m := new(wire.Message); r.Poll(r.now, 1280, m); m = new(wire.Message) {
			log = append(log, mldtest.Sent{Message: m, After: r.now.Sub(start)})
		}
	}
	r.now = end
	return log
}

// wait is waitAll without the General Queries.
func (r *rig) wait(d time.Duration) (log mldtest.Log) {
	for _, s := range r.waitAll(d) {
		if !s.IsGeneralQuery() {
			log = append(log, s)
		}
	}
	return log
}

func (r *rig) asks(within time.Duration, want ...string) {
	r.Helper()
	r.wait(within).Want(r, want...)
}

// wantState compares G's record, written with the seconds left on each timer:
// "IN a=270", or "EX=270 a=170 !b" with b in the Exclude List.
func (r *rig) wantState(want string) {
	r.Helper()
	v := r.View(r.now, mldtest.Addr("G"))
	parts := []string{"IN"}
	if v.Filter.Mode == filter.Exclude {
		parts[0] = fmt.Sprint("EX=", v.TimeLeft.Seconds())
	}
	for _, timer := range v.Timers {
		parts = append(parts, fmt.Sprint(mldtest.Names(timer.Source), "=", timer.TimeLeft.Seconds()))
	}
	for _, source := range mldtest.Addrs("a b c d e f") {
		if v.Filter.Mode == filter.Exclude && !v.Filter.Admits(source) {
			parts = append(parts, "!"+mldtest.Names(source))
		}
		mldtest.Equal(r, "Wants "+mldtest.Names(source), r.Wants(source, mldtest.Addr("G")), v.Filter.Admits(source))
	}
	mldtest.Equal(r, "state", strings.Join(parts, " "), want)
}

func (r *rig) wantEmpty() {
	r.Helper()
	if r.Len() != 0 || r.sources != 0 || r.tracked != 0 || r.timers.Next() != sched.Never || r.probes.byGroup.Len() != 0 || r.paid != 0 || r.probes.sources != 0 {
		r.Fatalf("left: %d groups, %d sources, %d tracked, probes %+v", r.Len(), r.sources, r.tracked, r.probes)
	}
}

func times(log mldtest.Log) (seconds []float64) {
	for _, s := range log {
		seconds = append(seconds, s.After.Seconds())
	}
	return seconds
}
