package router

import (
	"slices"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

func TestTheLastLeaveDrawsTwoQueriesAndPrunesAtTwoSeconds(t *testing.T) {
	for _, c := range [][3]string{{"IS_EX(G)", "TO_IN(G)", "Q(G)"}, {"IS_IN(G a)", "BLOCK(G a)", "Q(G a)"}} {
		r := newRig(t)
		r.hear(c[0], c[1])
		r.asks(300*time.Millisecond, c[2])
		r.hear(c[1]) // The host's retransmission merges.
		log := r.wait(1700*time.Millisecond - 1)
		log.Want(t, c[2])
		mldtest.Equal(t, "time and delay", []time.Duration{log[0].After, log[0].MaxDelay}, []time.Duration{700 * time.Millisecond, time.Second})
		mldtest.Equal(t, "wanted just before 2 s", r.Wants(mldtest.Addr("a"), mldtest.Addr("G")), true)
		r.wait(1)
		r.wantEmpty()
	}
}

func TestAnAnswerSetsTheSFlag(t *testing.T) {
	r := newRig(t)
	r.hear("IS_EX(G)", "TO_IN(G)")
	r.asks(0, "Q(G)")
	r.hear("IS_EX(G)")
	r.asks(10*time.Second, "Q(G) S")
	r.wantState("EX=260")

	r.hear("IS_IN(H a b)", "BLOCK(H a b)")
	r.asks(0, "Q(H a b)")
	r.hear("IS_IN(H a)")
	r.asks(10*time.Second, "Q(H a) S", "Q(H b)")
}

func TestPendingSourceQueriesMerge(t *testing.T) {
	r := newRig(t)
	r.hear("IS_IN(G a b)", "BLOCK(G a)")
	r.asks(500*time.Millisecond, "Q(G a)")
	r.hear("BLOCK(G b)")
	r.asks(0, "Q(G a b)")
	r.asks(time.Minute, "Q(G b)")
}

func TestLongSourceQueriesAreSplit(t *testing.T) {
	r := newRig(t)
	m := mldtest.Message("IS_EX(H)")
	m.AddRecord(wire.Allow, mldtest.Addr("G"), mldtest.Sources(0, 200))
	m.AddRecord(wire.Block, mldtest.Addr("G"), mldtest.Sources(0, 200))
	r.hearFrom(loser, m)
	var sizes []int
	var asked []addr.Addr
	for _, q := range r.wait(0) {
		sizes, asked = append(sizes, q.Size()), append(asked, q.Sources...)
	}
	mldtest.Equal(t, "sizes", sizes, []int{1276, 1276, 876})
	mldtest.Equal(t, "sources", asked, mldtest.Sources(0, 200))
}

func TestLastListenerVariablesAreConfigurable(t *testing.T) {
	r := newRig(t, func(c *Config) { c.LastListenerQueryCount, c.LastListenerQueryInterval = 3, 2*time.Second })
	r.hear("IS_EX(G)", "TO_IN(G)")
	mldtest.Equal(t, "times", times(r.wait(5*time.Second)), []float64{0, 2, 4})
	r.wantState("EX=1")
}

func TestNothingIsPrunedBeforeItsQueryHasLeft(t *testing.T) {
	r := newRig(t)
	r.hear("IS_EX(G) ALLOW(G a)", "TO_IN(G)")
	r.now = r.now.Add(10 * time.Second) // The link is busy, so nothing polls.
	r.Expire(r.now)
	r.wantState("EX=260 a=260")
	r.asks(0, "Q(G)", "Q(G a)")
	r.wantState("EX=2 a=2")
}

func TestHearingAQueryLowersTimersUnlessSuppressed(t *testing.T) {
	for query, want := range map[string]string{
		"Q(G)":     "EX=2 a=270 b=270",
		"Q(G a f)": "EX=270 a=2 b=270",
		"Q(G) S":   "EX=270 a=270 b=270",
		"Q(G a) S": "EX=270 a=270 b=270",
	} {
		r := newRig(t)
		r.hear("IS_EX(G) ALLOW(G a b)", query)
		r.wantState(want)
	}
}

func asV1(c *Config) { c.V1 = true }

func TestAnMLDv1QuerierFollowsRFC2710(t *testing.T) {
	r := newRig(t, asV1)
	general := r.waitAll(0)
	general.Want(t, "Q1()")
	mldtest.Equal(t, "size", general[0].Size(), wire.EnvelopeSize+24)
	r.hear("Report1(G)")
	r.wantState("EX=260")

	r.hear("Done(G)")
	r.asks(0, "Q1(G)")
	r.hear("Report1(G)")
	r.asks(10 * time.Second) // The Report ended the check.

	r.hear("Done(G)")
	r.asks(0, "Q1(G)")
	r.hear("Q1()")
	r.asks(2*time.Second, "Q1(G)") // Losing the election did not.
	r.wantEmpty()
}

func TestAnMLDv1NonQuerierIgnoresDoneAndFollowsQueries(t *testing.T) {
	r := newRig(t, asV1)
	r.hear("Q1()", "Report1(G)", "Done(G)")
	r.asks(0)
	r.wantState("EX=260")
	q := mldtest.Message("Q1(G)")
	q.MaxDelay = 3 * time.Second
	r.hearFrom(mldtest.Peer, q)
	r.wantState("EX=6")
}

func TestUnsentQueriesAreBounded(t *testing.T) {
	r := newRig(t, tracking, func(c *Config) { c.MaxGroups = 10 })
	for i := range 1000 {
		group := mldtest.NthGroup(i).String()
		r.hear("ALLOW("+group+" a)", "BLOCK("+group+" a)")
	}
	mldtest.Equal(t, "groups with Queries waiting", r.probes.byGroup.Len(), 10)
}

func TestAQuerierThatLosesTheElectionFinishesTheChecksItBegan(t *testing.T) {
	r := newRig(t)
	r.hear("IS_EX(G) IS_IN(H a b)", "TO_IN(G) BLOCK(H a)")
	mldtest.Equal(t, "first Queries", slices.Sorted(slices.Values(r.wait(0).Texts())), []string{"Q(G)", "Q(H a)"})
	r.hear("IS_EX(SSM)", "TO_IN(SSM) BLOCK(H b)", "Q()") // These two are left to the new querier.
	mldtest.Equal(t, "last Queries", slices.Sorted(slices.Values(r.wait(time.Minute).Texts())), []string{"Q(G)", "Q(H a)"})
	mldtest.Equal(t, "checks left", r.probes.byGroup.Len()+r.probes.sources, 0)
	wants := func(source, group string) bool { return r.Wants(mldtest.Addr(source), mldtest.Addr(group)) }
	mldtest.Equal(t, "wanted", []bool{wants("a", "G"), wants("a", "H"), wants("b", "H"), wants("a", "SSM")}, []bool{false, false, true, true})
}
