package router

import (
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestStartupQueriesThenPeriodicOnes(t *testing.T) {
	r := newRig(t, func(c *Config) { c.StartupQueryCount = 3 })
	log := r.waitAll(400 * time.Second)
	mldtest.Equal(t, "times", times(log), []float64{0, 31.25, 62.5, 187.5, 312.5})
	want := mldtest.Message("Q()")
	want.Src, want.MaxDelay, want.Robustness, want.Interval = addr.Unspecified, 10*time.Second, 2, 125*time.Second
	mldtest.Equal(t, "Query", log[4].Message, want)
}

func TestTheLowerInterfaceIdentifierWins(t *testing.T) {
	for from, want := range map[string]Role{"fe80::4": NonQuerier, "fe80::5": Querier, "fe80::6": Querier, "fe80:0:0:1::4": NonQuerier} {
		for _, query := range []string{"Q()", "Q(G) S", "Q1()"} {
			r := newRig(t)
			r.hearFrom(mldtest.Addr(from), mldtest.Message(query))
			mldtest.Equal(t, query+" from "+from, r.Status().Role, want)
		}
	}
}

func TestTakeOverAfterTheOtherQuerierFallsSilent(t *testing.T) {
	r := newRig(t)
	r.hear("IS_EX(G)", "TO_IN(G)", "Q()")
	r.waitAll(100 * time.Second).Want(t)
	r.hear("Q()")
	mldtest.Equal(t, "status", r.Status(), Status{NonQuerier, mldtest.Peer, false, 2, 125 * time.Second})
	mldtest.Equal(t, "times", times(r.waitAll(400*time.Second)), []float64{255, 380})
	mldtest.Equal(t, "status", r.Status(), Status{Querier, ourAddress, false, 2, 125 * time.Second})
}

func TestANonQuerierAdoptsTheQueriersVariables(t *testing.T) {
	r := newRig(t)
	q := mldtest.Message("Q()")
	q.Robustness, q.Interval = 3, 20*time.Second
	r.hearFrom(loser, q)
	mldtest.Equal(t, "after a loser's Query", r.Status().Robustness, 2)

	r.hearFrom(mldtest.Peer, q)
	r.hear("IS_EX(G)")
	r.wantState("EX=80")
	log := r.waitAll(65 * time.Second)
	mldtest.Equal(t, "take-over", times(log), []float64{65})
	mldtest.Equal(t, "our own interval again", log[0].Interval, 125*time.Second)

	r.hearFrom(mldtest.Peer, q)
	r.hear("Q()")
	mldtest.Equal(t, "after zeros", r.Status(), Status{NonQuerier, mldtest.Peer, false, 2, 125 * time.Second})
}

func TestWithNoAddressTheRouterLearnsButWaits(t *testing.T) {
	r := newRig(t)
	r.SetAddress(r.now, addr.Unspecified)
	r.hear("IS_EX(G)", "TO_IN(G)", "Q()")
	r.wantState("EX=270")
	r.waitAll(time.Hour).Want(t)
	mldtest.Equal(t, "status", r.Status(), Status{Waiting, addr.Unspecified, false, 2, 125 * time.Second})
	r.SetAddress(r.now, ourAddress)
	r.waitAll(0).Want(t, "Q()")
}
