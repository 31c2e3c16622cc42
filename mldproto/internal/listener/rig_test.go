package listener

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// rig is a running listener with one socket.
type rig struct {
	testing.TB
	*Listener
	socket *filter.Socket
	now    sched.Time
}

func newRig(t *testing.T, options ...func(*Config)) *rig {
	never := func(addr.Addr) bool { return false }
	config := Config{
		Robustness: 2, QueryInterval: 125 * time.Second, QueryResponseInterval: 10 * time.Second,
		ReportIntervalV1: 10 * time.Second, ReportIntervalV2: time.Second,
		MaxQueriedSources: 1024, MaxQueriedSourcesTotal: 65536, MaxAnswerRate: 4096, MaxBacklog: 1 << 18,
		IsSSM: never, Rand: rand.New(rand.NewPCG(1, 1)),
	}
	for _, option := range options {
		option(&config)
	}
	table := filter.NewTable(filter.Config{MaxGroups: 1 << 20, MaxSources: 4096, IsSSM: never})
	r := &rig{TB: t, Listener: New(config, table), socket: table.NewSocket()}
	r.SetMTU(1500)
	r.Start(0)
	return r
}

func (r *rig) setFilter(group addr.Addr, f filter.Filter) {
	r.Helper()
	change, err := r.socket.Set(group, f)
	mldtest.Must(r, err)
	r.Changed(r.now, change)
}

func (r *rig) set(group, f string) { r.setFilter(mldtest.Addr(group), mldtest.Filter(f)) }

// given sets a filter, and lets its Reports finish.
func (r *rig) given(group, f string) {
	r.set(group, f)
	r.wait(time.Minute)
}

func (r *rig) givenGroups(n int) {
	for i := range n {
		r.setFilter(mldtest.NthGroup(i), mldtest.Filter("EX"))
	}
	r.wait(time.Minute)
}

func (r *rig) query(text string, maxDelay time.Duration) {
	q := mldtest.Message(text)
	q.MaxDelay = maxDelay
	r.HandleQuery(r.now, q)
}

// wait lets d pass, and returns what was sent.
func (r *rig) wait(d time.Duration) (log mldtest.Log) {
	start, end := r.now, r.now.Add(d)
	for r.Deadline() <= end {
		r.now = max(r.now, r.Deadline())
		for m := new(wire.Message); r.Poll(r.now, m); m = new(wire.Message) {
			if m.Size() > int(r.mtu) {
				r.Fatalf("a message of %d octets at MTU %d", m.Size(), r.mtu)
			}
			log = append(log, mldtest.Sent{Message: m, After: r.now.Sub(start)})
		}
	}
	r.now = end
	return log
}

func (r *rig) sends(within time.Duration, want ...string) {
	r.Helper()
	r.wait(within).Want(r, want...)
}

func (r *rig) wantIdle() {
	r.Helper()
	if r.Deadline() != sched.Never || r.changes.byGroup.Len() != 0 || r.responses.byGroup != nil || r.general.unsent != nil ||
		r.changes.sources != 0 || r.responses.sources != 0 || len(r.v1.suppressed) != 0 {
		r.Fatalf("state is left: deadline %d, %+v", r.Deadline(), r.pending)
	}
}
