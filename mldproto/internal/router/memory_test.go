package router

import (
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/budget"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

func TestTrackedHostsAndProbesThatOutliveTheirRecordsArePaidFor(t *testing.T) {
	const total = 30_000
	tracked := func(c *Config) { c.Track, c.Account = true, budget.New(total).Open() }
	for name, step := range map[string]func(r *rig, i int){
		"hosts": func(r *rig, i int) { r.hearFrom(mldtest.NthSource(i), mldtest.Message("IS_EX(G)")) },
		"probes": func(r *rig, i int) { // Each leave prunes at once, and the link takes no Query.
			for _, kind := range []wire.RecordType{wire.Allow, wire.Block} {
				m := mldtest.Message("IS_IN(H)")
				m.AddRecord(kind, mldtest.NthGroup(i), mldtest.Addrs("a"))
				r.hearFrom(mldtest.Peer, m)
			}
		},
	} {
		r := newRig(t, tracked)
		for i := range 1000 {
			step(r, i)
		}
		if held := r.cost(usage{}, usage{}); held > total || held < total/2 || held != r.paid || r.stats.MemoryLimit == 0 {
			t.Errorf("%s: the router holds %d bytes, has paid for %d, and counts %+v", name, held, r.paid, r.stats)
		}
		r.wait(time.Hour)
		r.wantEmpty()
	}
}
