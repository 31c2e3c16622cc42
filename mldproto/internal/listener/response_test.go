package listener

import (
	"strings"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

func TestAnswersTellTheCurrentState(t *testing.T) {
	for _, c := range []struct {
		state, query string
		want         []string
	}{
		{"IN a b", "Q()", []string{"IS_IN(G a b)"}},
		{"EX a", "Q()", []string{"IS_EX(G a)"}},
		{"IN a b", "Q(G)", []string{"IS_IN(G a b)"}},
		{"EX", "Q(G) S", []string{"IS_EX(G)"}},
		{"EX a", "Q1(G)", []string{"IS_EX(G a)"}},
		{"IN a b", "Q(G b c)", []string{"IS_IN(G b)"}},
		{"EX a b", "Q(G b c)", []string{"IS_IN(G c)"}},
		{"IN a", "Q(G c)", nil},
		{"EX a", "Q(G a)", nil},
		{"EX", "Q(H)", nil},
		{"IN", "Q()", nil},
	} {
		t.Run(c.state+" "+c.query, func(t *testing.T) {
			r := newRig(t)
			r.given("G", c.state)
			r.query(c.query, time.Second)
			r.sends(0)
			r.sends(time.Second, c.want...)
			r.wantIdle()
		})
	}
}

func TestTheFiveSchedulingRules(t *testing.T) {
	const soon, late = time.Millisecond, time.Hour
	for _, c := range []struct {
		name, queries string
		delays        [2]time.Duration
		soon, late    []string
	}{
		{"1: a sooner general answer covers a specific Query", "Q(), Q(G a)", [2]time.Duration{soon, late}, []string{"IS_IN(G a b c)"}, nil},
		{"1: and is not put off by a General Query", "Q(), Q()", [2]time.Duration{soon, late}, []string{"IS_IN(G a b c)"}, nil},
		{"2: a sooner General Query replaces the answer", "Q(), Q()", [2]time.Duration{late, soon}, []string{"IS_IN(G a b c)"}, nil},
		{"3: a later general answer covers nothing", "Q(), Q(G a)", [2]time.Duration{late, soon}, []string{"IS_IN(G a)"}, []string{"IS_IN(G a b c)"}},
		{"4: a group Query widens the answer", "Q(G a), Q(G)", [2]time.Duration{soon, late}, []string{"IS_IN(G a b c)"}, nil},
		{"4: a source Query does not narrow it", "Q(G), Q(G a)", [2]time.Duration{late, soon}, []string{"IS_IN(G a b c)"}, nil},
		{"5: source lists add up", "Q(G a), Q(G b)", [2]time.Duration{late, soon}, []string{"IS_IN(G a b)"}, nil},
		{"5: sources that we lack widen nothing", "Q(G a), Q(G f)", [2]time.Duration{soon, late}, []string{"IS_IN(G a)"}, nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t)
			r.given("G", "IN a b c")
			for i, q := range strings.Split(c.queries, ", ") {
				r.query(q, c.delays[i])
			}
			r.sends(soon, c.soon...)
			r.sends(late, c.late...)
		})
	}
}

func TestTinyResponseDelaysDrawAPromptReport(t *testing.T) {
	for _, delay := range []time.Duration{0, time.Millisecond} {
		for query, want := range map[string]string{"Q()": "IS_EX(G)", "Q(G)": "IS_EX(G)", "Q1()": "Report1(G)"} {
			r := newRig(t)
			r.given("G", "EX")
			r.query(query, delay)
			r.sends(delay, want)
		}
	}
}

func TestDelaysCoverTheWholeWindow(t *testing.T) {
	for _, window := range []time.Duration{time.Second, 32768 * time.Millisecond, wire.MaxDelayV2} {
		r := newRig(t)
		r.given("G", "EX")
		quarters := map[time.Duration]bool{}
		for range 50 {
			r.query("Q()", window)
			quarters[r.wait(window)[0].After*4/window] = true
		}
		mldtest.Equal(t, "quarters used", quarters, map[time.Duration]bool{0: true, 1: true, 2: true, 3: true})
	}
}

func TestRobustnessComesFromTheLastQuery(t *testing.T) {
	r := newRig(t)
	for i, c := range []struct{ qrv, want int }{{3, 3}, {1, 1}, {0, 2}} {
		q := mldtest.Message("Q(H)")
		q.Robustness = c.qrv
		r.HandleQuery(r.now, q)
		r.setFilter(mldtest.NthGroup(i), mldtest.Filter("EX"))
		mldtest.Equal(t, "transmissions", len(r.wait(time.Minute)), c.want)
	}
}

func TestTheLastLeaveCancelsAnswers(t *testing.T) {
	r := newRig(t)
	r.given("G", "EX")
	r.query("Q(G a)", time.Hour)
	r.query("Q()", time.Hour)
	r.set("G", "IN")
	r.sends(time.Second, "TO_IN(G)", "TO_IN(G)")
	r.wantIdle()
}

func TestTooManyQueriedSourcesDrawTheWholeState(t *testing.T) {
	r := newRig(t, func(c *Config) { c.MaxQueriedSources, c.MaxQueriedSourcesTotal = 2, 3 })
	r.given("G", "EX f")
	r.given("H", "EX f")
	r.query("Q(G a b c)", 0)
	r.sends(0, "IS_EX(G f)")
	r.query("Q(G a b)", 0)
	r.query("Q(H a b)", 0)
	r.sends(0, "IS_IN(G a b) IS_EX(H f)")
	mldtest.Equal(t, "count", r.Stats.QueriedSourceLimit, 2)
	r.wantIdle()
}

func groupsIn(log mldtest.Log) int {
	seen := map[addr.Addr]bool{}
	for _, s := range log {
		if s.Type == wire.ReportV1 {
			seen[s.Group] = true
		}
		for _, record := range s.Records {
			seen[record.Group] = true
		}
	}
	return len(seen)
}

func TestALongAnswerIsPackedAndSpread(t *testing.T) {
	r := newRig(t)
	r.givenGroups(100_000)
	r.query("Q()", 10*time.Second)
	log := r.wait(10 * time.Second)
	mldtest.Equal(t, "Reports, records and groups", []int{len(log), len(log.Records()), groupsIn(log)}, []int{1389, 100_000, 100_000})
	for i := 1; i < len(log); i++ {
		if gap := log[i].After - log[i-1].After; gap < 6*time.Millisecond || gap > 8*time.Millisecond {
			t.Fatalf("Report %d follows after %v", i, gap)
		}
	}
	r.wantIdle()
}

func TestMixedRecordsFillTheFewestReports(t *testing.T) {
	// Each long record leaves room for just 31 empty ones.
	r := newRig(t)
	for i := range 10 {
		r.setFilter(mldtest.NthGroup(1000+i), filter.New(filter.Include, mldtest.Sources(0, 50)))
	}
	r.givenGroups(310)
	r.query("Q()", time.Second)
	log := r.wait(time.Second)
	mldtest.Equal(t, "Reports and groups", []int{len(log), groupsIn(log)}, []int{10, 320})
}

func TestTheEndsOfSplitListsShareAReport(t *testing.T) {
	r := newRig(t)
	r.setFilter(mldtest.Addr("G"), filter.New(filter.Include, mldtest.Sources(0, 89+2)))
	r.setFilter(mldtest.Addr("H"), filter.New(filter.Include, mldtest.Sources(0, 89+16)))
	r.givenGroups(5)
	r.query("Q()", time.Second)
	log := r.wait(time.Second)
	mldtest.Equal(t, "Reports and groups", []int{len(log), groupsIn(log)}, []int{3, 7})
}

func TestAQueryDuringAnAnswerGetsAWholeAnswerInTime(t *testing.T) {
	r := newRig(t)
	r.givenGroups(1000)
	r.query("Q()", 10*time.Second)
	if half := groupsIn(r.wait(5 * time.Second)); half == 0 || half == 1000 {
		t.Fatalf("%d groups were reported half-way", half)
	}
	r.query("Q()", time.Second)
	mldtest.Equal(t, "groups", groupsIn(r.wait(time.Second)), 1000)
	r.wantIdle()
}

func TestAFloodOfQueriesNeitherStarvesNorMultipliesTheAnswer(t *testing.T) {
	for _, c := range []struct {
		query   string
		seconds int
		perSec  int
	}{{"Q()", 2, 4096}, {"Q1()", 4, 4096 * v1ReportsPerToken}} {
		r := newRig(t)
		r.givenGroups(100_000)
		var log mldtest.Log
		for range c.seconds * 1000 {
			r.query(c.query, 0)
			log = append(log, r.wait(time.Millisecond)...)
		}
		mldtest.Equal(t, c.query+": groups", groupsIn(log), 100_000)
		if most := (c.seconds + 1) * c.perSec * 101 / 100; len(log) > most || r.Stats.AnswerRateLimit == 0 {
			t.Errorf("%s: %d Reports, at most %d allowed; limit counted %d times", c.query, len(log), most, r.Stats.AnswerRateLimit)
		}

		r.set("G", "EX")
		if prompt := r.wait(0); len(prompt) == 0 || !strings.Contains(prompt.Texts()[0], "(G)") {
			t.Errorf("%s: a join waited behind the answers", c.query)
		}
		r.wait(time.Hour)
		r.wantIdle()
	}
}
