package listener

import (
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func forceV1(c *Config) { c.ForceV1 = true }

func TestFallbackLastsTheOlderQuerierTimeout(t *testing.T) {
	r := newRig(t)
	r.query("Q1()", 10*time.Second)
	r.wait(100 * time.Second)
	r.query("Q1()", 10*time.Second)
	r.wait(259 * time.Second)
	r.query("Q()", time.Second) // This does not end it.
	mldtest.Equal(t, "MLDv1 at 259 s", r.IsV1(), true)
	r.wait(2 * time.Second)
	mldtest.Equal(t, "MLDv1 at 261 s", r.IsV1(), false)
	r.wantIdle()
}

func TestFallbackUsesTheLastQueriersVariables(t *testing.T) {
	r := newRig(t)
	q := mldtest.Message("Q()")
	q.Robustness, q.Interval = 3, 20*time.Second
	r.HandleQuery(r.now, q)
	r.query("Q1()", time.Second)
	mldtest.Equal(t, "timeout", r.OlderQuerierTimeLeft(r.now), 70*time.Second)
}

func TestOnlyAGeneralQueryCausesFallback(t *testing.T) {
	r := newRig(t)
	r.given("G", "EX")
	r.query("Q1(G)", time.Second)
	mldtest.Equal(t, "MLDv1", r.IsV1(), false)
}

func TestAChangeOfVersionCancelsAllThatIsPending(t *testing.T) {
	r := newRig(t)
	r.set("G", "IN a")
	r.query("Q(G)", time.Hour)
	r.query("Q()", time.Hour)
	r.sends(0, "ALLOW(G a)")
	r.query("Q1()", 0)
	r.sends(259*time.Second, "Report1(G)")
	r.query("Q1(G)", time.Minute)
	r.sends(2 * time.Hour)
}

func TestMLDv1JoinRepeatsAndLeaveIsDone(t *testing.T) {
	r := newRig(t, forceV1)
	r.set("G", "IN a")
	r.sends(0, "Report1(G)")
	r.sends(10*time.Second, "Report1(G)")
	r.set("G", "EX b")
	r.sends(time.Minute)
	r.set("G", "IN")
	r.sends(0, "Done(G)")
	r.wantIdle()
}

func TestMLDv1TimerIsResetOnlyByAShorterDelay(t *testing.T) {
	r := newRig(t, forceV1)
	r.given("G", "EX")
	r.query("Q1(G)", time.Millisecond)
	r.query("Q1(G)", time.Minute)
	r.sends(time.Millisecond, "Report1(G)")
	r.query("Q1(G)", time.Minute)
	r.query("Q(G a)", time.Millisecond)
	r.sends(time.Millisecond, "Report1(G)")
	r.wantIdle()
}

func TestMLDv1SuppressionAndDone(t *testing.T) {
	for _, c := range []struct {
		name          string
		option        func(*Config)
		answer, leave []string
	}{
		{"by default both are skipped", func(*Config) {}, nil, nil},
		{"Done can be forced", func(c *Config) { c.AlwaysSendDone = true }, nil, []string{"Done(SSM)"}},
		{"strict SSM allows no suppression", func(c *Config) { c.IsSSM = addr.Addr.IsSourceSpecific }, []string{"Report1(SSM)"}, []string{"Done(SSM)"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t, forceV1, c.option)
			r.given("SSM", "IN a")
			r.query("Q1()", time.Second)
			r.HandleReportV1(r.now, mldtest.Addr("SSM"))
			r.sends(time.Second, c.answer...)
			r.set("SSM", "IN")
			r.sends(time.Hour, c.leave...)
			r.wantIdle()
		})
	}
}

func TestAnIdleMLDv1ListenerIgnoresReports(t *testing.T) {
	r := newRig(t, forceV1)
	r.given("G", "EX")
	r.HandleReportV1(r.now, mldtest.Addr("G"))
	r.set("G", "IN")
	r.sends(0, "Done(G)")
}

func TestMLDv2AnswersAreNeverSuppressed(t *testing.T) {
	r := newRig(t)
	r.given("G", "EX")
	r.query("Q(G)", time.Second)
	r.HandleReportV1(r.now, mldtest.Addr("G"))
	r.sends(time.Second, "IS_EX(G)")
}

func TestForcingAVersionReportsInIt(t *testing.T) {
	r := newRig(t)
	r.set("G", "EX")
	r.ForceV1(r.now, true)
	r.sends(time.Minute, "Report1(G)", "Report1(G)")
	r.ForceV1(r.now, false)
	r.sends(time.Minute, "TO_EX(G)", "TO_EX(G)")
}
