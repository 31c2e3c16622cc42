package node

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/listener"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// rig is a node with the address fe80::5, driven with no netstack and no clock.
type rig struct {
	*testing.T
	*Node
	now      sched.Time
	warnings []WarningKind
}

func newRig(t *testing.T) *rig {
	r, never := &rig{T: t}, func(addr.Addr) bool { return false }
	r.Node = New(Config{
		Filter: filter.Config{MaxGroups: 10, MaxSources: 10, IsSSM: never},
		Listener: listener.Config{
			Robustness: 1, QueryInterval: time.Minute, ReportIntervalV2: time.Second, IsSSM: never,
			MaxAnswerRate: 100, MaxBacklog: 100, Rand: rand.New(rand.NewPCG(1, 2)),
		},
		Warn: func(w Warning) { r.warnings = append(r.warnings, w.Kind) },
	})
	r.Outbox.SetMTU(0, 1500)
	r.Enable(0)
	r.AddAddress(0, mldtest.Addr("fe80::5"))
	r.ConfirmAddress(0, mldtest.Addr("fe80::5"))
	r.wait(time.Second)
	return r
}

// wait lets d pass on a link that takes everything, and returns what was sent.
func (r *rig) wait(d time.Duration) (log mldtest.Log) {
	end := r.now.Add(d)
	for r.Outbox.NextPoll() <= end {
		r.now = max(r.now, r.Outbox.NextPoll())
		if packet := r.Outbox.Poll(r.now); packet != nil {
			m := new(wire.Message)
			m.Parse(packet)
			log = append(log, mldtest.Sent{Message: m})
			r.Outbox.Sent(r.now, false)
		}
	}
	r.now = end
	return log
}

func (r *rig) join(group string) {
	mldtest.Must(r, r.Edit(r.now, mldtest.Addr(group), OnSocket(1, (*filter.Socket).Join)))
}

func (r *rig) startRouter() *Router {
	started, err := r.StartRouter(r.now, RouterConfig{Config: router.Config{Variables: router.Variables{
		Robustness: 1, QueryInterval: time.Minute, QueryResponseInterval: time.Second, StartupQueryCount: 1, MaxGroups: 10,
	}}})
	mldtest.Must(r, err)
	return started
}

func TestAJoinIsReportedAndAQueryAnswered(t *testing.T) {
	r := newRig(t)
	r.join("G")
	r.wait(time.Second).Want(t, "TO_EX(G)")
	mldtest.Equal(t, "for us", r.Receive(r.now, mldtest.Message("Q(G)"), wire.Valid), true)
	mldtest.Equal(t, "for us", r.Receive(r.now, mldtest.Message("Q(H)"), wire.Valid), false)
	r.wait(time.Second).Want(t, "IS_EX(G)")
	c := r.Counters()
	mldtest.Equal(t, "counted", []uint64{c.Received.Queries, c.Dropped[slices.Index(wire.Drops[:], wire.NotForUs)], c.Sent.Reports}, []uint64{1, 1, 3})
}

func TestTheRolesHearEachOther(t *testing.T) {
	r := newRig(t)
	r.join("G")
	r.wait(time.Second)
	started := r.startRouter()
	mldtest.Equal(t, "wanted before its Query", started.Wants(mldtest.Addr("a"), mldtest.Addr("G")), false)
	r.wait(2 * time.Second)
	mldtest.Equal(t, "wanted after it", started.Wants(mldtest.Addr("a"), mldtest.Addr("G")), true)
}

func TestARefusedQueryGoesStaleWithItsRouter(t *testing.T) {
	r := newRig(t)
	started := r.startRouter()
	r.Outbox.Poll(r.now)
	r.Outbox.Refused(r.now, errors.New("down"))
	mldtest.Equal(t, "stale while the router runs", r.Outbox.IsStale(), false)
	r.StopRouter(r.now, started)
	mldtest.Equal(t, "stale once it has stopped", r.Outbox.IsStale(), true)
}

func TestWarningsWaitForTheEndOfTheWork(t *testing.T) {
	r := newRig(t)
	r.Receive(r.now, mldtest.Message("Q()"), wire.BadHopLimit)
	r.Receive(r.now, mldtest.Message("Q()"), wire.BadHopLimit)
	report := r.Outbox.Settle()
	mldtest.Equal(t, "warnings so far", r.warnings, nil)
	report()
	mldtest.Equal(t, "warnings", r.warnings, []WarningKind{warnQueryDropped})
}
