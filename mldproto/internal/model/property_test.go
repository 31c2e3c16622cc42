package model

import (
	"flag"
	"testing"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
)

// defaults are for rapid's flags; the command line overrides them.
var defaults = map[string]string{
	"rapid.seed":       "3810",
	"rapid.checks":     "400",
	"rapid.steps":      "60",
	"rapid.nofailfile": "true",
}

func TestMain(m *testing.M) {
	for name, value := range defaults {
		if err := flag.Lookup(name).Value.Set(value); err != nil {
			panic(err)
		}
	}
	goleak.VerifyTestMain(m)
}

// tally counts the situations that the runs have met.
type tally map[string]int

// situations must all be met, or the test passes for want of trying.
var situations = []string{
	"IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK",
	"merged change", "split record", "cut record", "general answer in several packets",
	"answer widened", "queried sources merged",
	"fallback to MLDv1", "return to MLDv2", "MLDv1 Report", "Report suppressed", "Done", "Done left out",
	"datagram delivered", "datagram for another socket",
	mldproto.ErrAlreadyJoined.Error(), mldproto.ErrNotJoined.Error(), mldproto.ErrWrongMode.Error(),
	mldproto.ErrDuplicateSource.Error(), mldproto.ErrNoSuchSource.Error(), mldproto.ErrLimit.Error(),
	mldproto.ErrBadAddress.Error(), mldproto.ErrUnknownNIC.Error(), mldproto.ErrClosed.Error(),
}

func TestListenerMatchesModel(t *testing.T) {
	seen, runs := tally{}, 0
	rapid.Check(t, func(t *rapid.T) {
		runs++
		h := newHost(t, drawOptions(t), drawMTU(t), rapid.Int64().Draw(t, "seed"), seen)
		if !oneIn(t, 4) {
			h.stepAddress(t, h.nics[0])
			h.settle()
		}
		t.Repeat(map[string]func(*rapid.T){"step": h.step})
		h.leaveAll()
	})

	for _, s := range situations {
		t.Logf("%7d %s", seen[s], s)
		if seen[s] == 0 && runs >= 200 {
			t.Errorf("%d runs never met this: %s", runs, s)
		}
	}
}
