package router

import (
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

func TestEveryRowOfTheTables(t *testing.T) {
	// Both states are 100 s old: INCLUDE({a,b}), and EXCLUDE({a,b},{d,e}).
	include, exclude := []string{"IS_IN(G a b)"}, []string{"IS_EX(G d e)", "ALLOW(G a b)"}
	for _, c := range []struct {
		state   []string
		report  string
		want    string
		queries []string
		changed bool
	}{
		{include, "IS_IN(G b c)", "IN a=170 b=270 c=270", nil, true},
		{include, "IS_EX(G b c)", "EX=270 b=170 !c", nil, true},
		{include, "ALLOW(G b c)", "IN a=170 b=270 c=270", nil, true},
		{include, "BLOCK(G b c)", "IN a=170 b=2", []string{"Q(G b)"}, false},
		{include, "TO_EX(G b c)", "EX=270 b=2 !c", []string{"Q(G b)"}, true},
		{include, "TO_IN(G b c)", "IN a=2 b=270 c=270", []string{"Q(G a)"}, true},
		{exclude, "IS_IN(G b c d)", "EX=170 a=170 b=270 c=270 d=270 !e", nil, true},
		{exclude, "IS_EX(G b c d)", "EX=270 b=170 c=270 !d", nil, true},
		{exclude, "IS_EX(G d e)", "EX=270 !d !e", nil, false},
		{exclude, "ALLOW(G b c d)", "EX=170 a=170 b=270 c=270 d=270 !e", nil, true},
		{exclude, "BLOCK(G b c d)", "EX=170 a=170 b=2 c=2 !d !e", []string{"Q(G b c)"}, false},
		{exclude, "TO_EX(G b c d)", "EX=270 b=2 c=2 !d", []string{"Q(G b c)"}, true},
		{exclude, "TO_IN(G b c d)", "EX=2 a=2 b=270 c=270 d=270 !e", []string{"Q(G)", "Q(G a)"}, true},
		{nil, "BLOCK(G a)", "IN", nil, false},
		{nil, "TO_IN(G)", "IN", nil, false},
	} {
		t.Run(c.report+" gives "+c.want, func(t *testing.T) {
			r := newRig(t)
			r.hear(c.state...)
			r.wait(100 * time.Second)
			r.TakeChanged()
			r.hear(c.report)
			r.asks(0, c.queries...)
			r.wantState(c.want)
			mldtest.Equal(t, "told of a change", len(r.TakeChanged()) > 0, c.changed)
			r.asks(time.Hour, c.queries...)
			r.wantEmpty()
		})
	}
}

func TestANonQuerierGivesNewSourcesTheFilterTimer(t *testing.T) {
	for report, want := range map[string]string{"BLOCK(G a)": "EX=170 a=170", "TO_EX(G a)": "EX=270 a=170"} {
		r := newRig(t)
		r.hear("Q()", "IS_EX(G)")
		r.wait(100 * time.Second)
		r.hear(report)
		r.wantState(want)
		r.asks(time.Minute)
	}
}

func TestTimersRunOut(t *testing.T) {
	r := newRig(t)
	r.hear("ALLOW(G a)")
	r.wait(10 * time.Second)
	r.hear("IS_EX(G a c)")
	r.wait(10 * time.Second)
	r.hear("ALLOW(G b)")
	r.wait(249 * time.Second)
	r.wantState("EX=11 a=1 b=21 !c")
	r.wait(time.Second)
	r.wantState("EX=10 b=20 !a !c")
	r.wait(10 * time.Second)
	r.wantState("IN b=10")
	r.wait(10 * time.Second)
	r.wantEmpty()
}

func TestUnknownRecordsAndUnreportableGroupsAreSkipped(t *testing.T) {
	r := newRig(t)
	r.hear("TYPE_7(H) TYPE_0(H) IS_EX(ff02::1) IS_EX(ff01::7) IS_EX(a) ALLOW(G a)")
	r.wantState("IN a=270")
	mldtest.Equal(t, "groups and skipped records", []int{r.Len(), int(r.stats.IgnoredRecords)}, []int{1, 5})
}

func TestMLDv1HostsPutTheirGroupInCompatibilityMode(t *testing.T) {
	r := newRig(t)
	r.hear("IS_EX(G a)", "Done(G)")
	r.wantState("EX=270 !a") // With no MLDv1 host, Done means nothing.
	r.hear("Report1(G)", "BLOCK(G b)", "TO_EX(G c)")
	r.wantState("EX=270")
	r.asks(259 * time.Second)
	mldtest.Equal(t, "MLDv1 at 259 s", r.View(r.now, mldtest.Addr("G")).V1, true)
	r.wait(time.Second)
	r.hear("BLOCK(G b)")
	r.asks(2*time.Second, "Q(G b)", "Q(G b)")

	r.hear("Report1(G)", "Done(G)")
	r.asks(2*time.Second, "Q(G)", "Q(G)")
	r.wantEmpty()
}

func TestStrictSSMIgnoresAnySourceJoins(t *testing.T) {
	r := newRig(t, func(c *Config) { c.IsSSM = addr.Addr.IsSourceSpecific })
	r.hear("ALLOW(SSM a)", "Report1(SSM)", "Done(SSM)", "IS_EX(SSM) TO_EX(SSM b) IS_EX(G)")
	mldtest.Equal(t, "filter", mldtest.FormatFilter(r.Filter(mldtest.Addr("SSM"))), "IN a")
	mldtest.Equal(t, "ignored", r.stats.IgnoredRecords, 4)
	r.wantState("EX=270")
	r.hear("TO_IN(SSM b)")
	r.asks(0, "Q(SSM a)")
}

func TestAFloodStopsAtTheLimitsAndKnownStateRefreshes(t *testing.T) {
	r := newRig(t, func(c *Config) { c.MaxGroups, c.MaxSources, c.MaxSourcesTotal = 100, 8, 300 })
	r.hear("ALLOW(G a)")
	for i := range 10_000 {
		m := mldtest.Message("IS_IN(G a)")
		m.AddRecord(wire.RecordType(1+i%6), mldtest.NthGroup(i), mldtest.Sources(i*20, 20))
		m.AddRecord(wire.Allow, mldtest.Addr("G"), mldtest.Sources(i, 1))
		r.hearFrom(loser, m)
		r.wait(100 * time.Millisecond)
		if r.Len() > 100 || r.sources > 300 || r.groups.Value(mldtest.Addr("G")).sources.Len() > 8 || !r.Wants(mldtest.Addr("a"), mldtest.Addr("G")) {
			t.Fatalf("after %d Reports: %d groups, %d sources, G is %+v", i, r.Len(), r.sources, r.Filter(mldtest.Addr("G")))
		}
	}
	if r.stats.GroupLimit == 0 || r.stats.SourceLimit == 0 {
		t.Errorf("limits counted: %+v", r.stats)
	}
	r.wait(time.Hour)
	r.wantEmpty()
}

func TestARefreshAllocatesNothing(t *testing.T) {
	for _, track := range []bool{false, true} {
		r := newRig(t, func(c *Config) { c.Track = track })
		report := mldtest.Message("IS_EX(G) IS_IN(SSM a b)")
		report.AddRecord(wire.IsExclude, mldtest.Addr("H"), mldtest.Sources(0, 40))
		packet := report.Append(nil)
		var m wire.Message
		allocations := testing.AllocsPerRun(100, func() {
			r.now++
			m.Parse(packet)
			r.HandleReport(r.now, &m)
		})
		mldtest.Equal(t, "allocations", allocations, 0)
		mldtest.Equal(t, "groups", r.Len(), 3)
	}
}

// FuzzReports plays packets into a router with small limits, whatever their
// checksums. Its accounts must add up, and it must end empty.
func FuzzReports(f *testing.F) {
	packet := func(text string) []byte { return mldtest.Message(text).Append(nil) }
	f.Add(packet("IS_EX(G a b) ALLOW(H c)"), packet("TO_IN(G b) BLOCK(H c)"), packet("Q(G a)"), uint16(1500), true)
	f.Add(packet("Report1(G)"), packet("TO_EX(G a a) BLOCK(G b)"), packet("Done(G)"), uint16(0), false)
	f.Fuzz(func(t *testing.T, first, second, third []byte, pause uint16, track bool) {
		r := newRig(t, func(c *Config) {
			c.MaxGroups, c.MaxSources, c.MaxSourcesTotal, c.MaxTracked, c.Track = 3, 3, 5, 6, track
		})
		for _, b := range [][]byte{first, second, third, first} {
			var m wire.Message
			if verdict := m.Parse(b); verdict == wire.Valid || verdict == wire.BadChecksum {
				r.hearFrom(m.Src, &m)
			}
			r.wait(time.Duration(pause) * time.Millisecond)
			sources := 0
			for _, g := range r.groups.All() {
				sources += (*g).sources.Len()
			}
			if r.Len() > 3 || sources > 5 || sources != r.sources || r.tracked > 6 {
				t.Fatalf("%d groups, %d sources counted as %d, %d tracked", r.Len(), sources, r.sources, r.tracked)
			}
		}
		r.wait(7*wire.MaxInterval + time.Minute) // The longest that a Query can make state last.
		r.wantEmpty()
	})
}
