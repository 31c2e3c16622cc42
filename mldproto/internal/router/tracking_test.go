package router

import (
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func tracking(c *Config) { c.Track = true }

func TestTrackingPrunesAtOnceWhatNoHostWants(t *testing.T) {
	for _, c := range []struct{ other, join, leave, want string }{
		{"IS_EX(H)", "TO_EX(G)", "TO_IN(G)", "IN"},
		{"IS_EX(H)", "ALLOW(G a b)", "BLOCK(G a)", "IN b=270"},
		{"IS_EX(H)", "TO_EX(G)", "BLOCK(G a)", "EX=270 !a"},
		{"ALLOW(G a)", "TO_EX(G a)", "TO_IN(G b)", "IN a=2 b=270"},
		{"ALLOW(G a)", "TO_EX(G)", "TO_IN(G)", "IN a=270"},
		{"TO_EX(G a)", "ALLOW(G a)", "BLOCK(G a)", "EX=270 !a"},
		{"TO_EX(G)", "TO_EX(G)", "TO_IN(G)", "EX=2"},
		{"TO_EX(G)", "ALLOW(G a)", "BLOCK(G a)", "EX=270 a=2"},
		{"ALLOW(G a)", "ALLOW(G a)", "BLOCK(G a)", "IN a=2"},
		{"Report1(G)", "TO_EX(G)", "TO_IN(G)", "EX=2"},
	} {
		t.Run(c.other+", "+c.join+", "+c.leave, func(t *testing.T) {
			r := newRig(t, tracking)
			r.hearFrom(loser, mldtest.Message(c.other))
			r.hear(c.join, c.leave)
			asked := r.wait(0)
			r.wantState(c.want)
			if len(asked) == 0 || len(r.wait(time.Hour)) != len(asked) {
				t.Error("no Queries told other routers")
			}
			r.wantEmpty()
		})
	}
}

func TestTrackingShowsEachHostAndForgetsSilentOnes(t *testing.T) {
	r := newRig(t, tracking)
	r.hearFrom(loser, mldtest.Message("TO_EX(G a b) ALLOW(G b)"))
	r.wait(200 * time.Second)
	r.hear("TO_IN(G a)", "TO_IN(G c)") // One list, split.
	r.wait(0)
	r.hearFrom(mldtest.Addr("fe80::7"), mldtest.Message("IS_EX(G) IS_IN(G a c)"))
	hosts := func() (list []string) {
		for _, h := range r.View(r.now, mldtest.Addr("G")).Hosts {
			list = append(list, h.Host.String()+" "+mldtest.FormatFilter(h.Filter))
		}
		return list
	}
	mldtest.Equal(t, "hosts", hosts(), []string{"fe80::1 IN a c", "fe80::7 EX", "fe80::9 EX a"})
	r.wait(70 * time.Second)
	mldtest.Equal(t, "hosts", hosts(), []string{"fe80::1 IN a c", "fe80::7 EX"})
}

func TestTrackingFallsBackAtItsBounds(t *testing.T) {
	for _, bound := range []int{3, MaxTrackedPerGroup} {
		r := newRig(t, tracking, func(c *Config) {
			if bound != MaxTrackedPerGroup {
				c.MaxTracked = bound
			}
		})
		host := func(i int) addr.Addr { return addr.Addr{0xfe, 0x80, 13: 1, 14: byte(i >> 8), 15: byte(i)} }
		for i := range bound + 1 {
			r.hearFrom(host(i), mldtest.Message("TO_EX(G)"))
		}
		mldtest.Equal(t, "tracked and refused", []int{r.tracked, int(r.stats.TrackingLimit)}, []int{bound, 1})
		for i := range bound {
			r.hearFrom(host(i), mldtest.Message("TO_IN(G)"))
		}
		r.wait(0)
		r.wantState("EX=2") // The untracked host gets its chance to answer.
	}
}
