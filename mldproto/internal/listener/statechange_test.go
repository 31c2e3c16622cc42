package listener

import (
	"slices"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestEachTransitionIsSentAtOnceAndRepeated(t *testing.T) {
	for _, c := range []struct{ old, next, want string }{
		{"IN", "IN a", "ALLOW(G a)"},
		{"IN a b", "IN b c", "ALLOW(G c) BLOCK(G a)"},
		{"IN a", "IN", "BLOCK(G a)"},
		{"EX a b", "EX b c", "ALLOW(G a) BLOCK(G c)"},
		{"IN", "EX", "TO_EX(G)"},
		{"IN a", "EX b", "TO_EX(G b)"},
		{"EX a", "IN b", "TO_IN(G b)"},
		{"EX a", "IN", "TO_IN(G)"},
	} {
		t.Run(c.old+" to "+c.next, func(t *testing.T) {
			r := newRig(t)
			r.given("G", c.old)
			r.set("G", c.next)
			r.sends(0, c.want)
			r.sends(time.Second-1, c.want)
			r.wantIdle()
		})
	}
}

func TestOverlappingChangesMerge(t *testing.T) {
	for _, c := range []struct {
		name, start, first, second string
		want                       []string
	}{
		{"each source keeps its own count", "IN", "IN a", "IN a b", []string{"ALLOW(G a b)", "ALLOW(G b)"}},
		{"a source turns around", "IN b", "IN a b", "IN b", []string{"BLOCK(G a)", "BLOCK(G a)"}},
		{"the mode change carries the new list", "IN", "EX", "EX a", []string{"TO_EX(G a)", "BLOCK(G a)"}},
		{"a mode change replaces source changes", "IN", "IN a", "EX b", []string{"TO_EX(G b)", "TO_EX(G b)"}},
		{"a leave and a join by source", "EX", "IN", "IN a", []string{"TO_IN(G a)", "ALLOW(G a)"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t)
			r.given("G", c.start)
			r.set("G", c.first)
			r.wait(0)
			r.set("G", c.second)
			r.sends(coalesceWindow, c.want[0])
			r.sends(time.Minute, c.want[1:]...)
			r.wantIdle()
		})
	}
}

func TestABurstSharesPacketsAndEachGroupKeepsItsCount(t *testing.T) {
	r := newRig(t)
	r.set("G", "EX")
	r.sends(0, "TO_EX(G)")
	r.set("H", "EX")
	r.set("SSM", "IN a")
	r.sends(coalesceWindow, "TO_EX(H) ALLOW(SSM a)")
	r.sends(time.Minute, "TO_EX(G) TO_EX(H) ALLOW(SSM a)")
}

func TestSomeGroupsAreNeverReported(t *testing.T) {
	r := newRig(t)
	for _, group := range []string{"ff02::1", "ff01::7", "ff00::7"} {
		r.set(group, "EX")
		r.query("Q("+group+")", 0)
	}
	r.query("Q()", 0)
	r.wantIdle()
	r.query("Q1()", 0)
	r.sends(time.Minute)
}

func TestLongIncludeListsAreSplit(t *testing.T) {
	r := newRig(t)
	r.SetMTU(1280)
	sources := mldtest.Sources(0, 200)
	r.setFilter(mldtest.Addr("G"), filter.New(filter.Include, slices.Clone(sources)))
	log := r.wait(0)
	var got []addr.Addr
	for _, record := range log.Records() {
		got = append(got, record.Sources...)
	}
	mldtest.Equal(t, "Reports", len(log), 3)
	mldtest.Equal(t, "sources", got, sources)
}

func TestLongExcludeListsAreCutToTheSameSources(t *testing.T) {
	r := newRig(t)
	r.SetMTU(1280)
	r.setFilter(mldtest.Addr("G"), filter.New(filter.Exclude, mldtest.Sources(0, 200)))
	r.query("Q()", time.Second)
	records := r.wait(time.Minute).Records()
	mldtest.Equal(t, "records", len(records), 3)
	for _, record := range records {
		mldtest.Equal(t, "sources", record.Sources, mldtest.Sources(0, 75))
	}
}

func TestWithdrawLeavesEverythingAtOnce(t *testing.T) {
	r := newRig(t)
	r.given("G", "EX a")
	r.given("SSM", "IN b")
	r.query("Q()", time.Second)
	r.Withdraw(r.now)
	r.sends(0, "TO_IN(G) BLOCK(SSM b)", "TO_IN(G) BLOCK(SSM b)")
	r.wantIdle()
	r.Start(r.now)
	r.sends(time.Minute, "TO_EX(G a) ALLOW(SSM b)", "TO_EX(G a) ALLOW(SSM b)")
}

func TestChurnOnALinkThatTakesNothingIsBounded(t *testing.T) {
	r := newRig(t, func(c *Config) { c.MaxBacklog = 10 })
	for i := range 1000 {
		r.setFilter(mldtest.NthGroup(i), mldtest.Filter("EX"))
		r.setFilter(mldtest.NthGroup(i), mldtest.Filter("IN"))
		r.setFilter(mldtest.Addr("G"), filter.New(filter.Include, mldtest.Sources(i, 1)))
		if q := r.changes; q.byGroup.Len() > 11 || len(q.due) > 23 || q.sources > 11 {
			t.Fatalf("%d groups, %d places in the queue and %d sources wait", q.byGroup.Len(), len(q.due), q.sources)
		}
	}
	if r.Stats.BacklogLimit == 0 {
		t.Error("the limit was not counted")
	}
	told := false
	for _, record := range r.wait(0).Records() {
		told = told || record.Group == mldtest.Addr("G") && slices.Equal(record.Sources, mldtest.Sources(999, 1))
	}
	mldtest.Equal(t, "G's last state was sent", told, true)
}
