package main

import (
	"net/netip"
	"slices"
	"time"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// habit is a way for a hub's peer to misbehave, once it has joined the stream.
type habit struct {
	share       int // of each hundred peers that misbehave
	switchedOff bool
	rate        int                // frames a second, from all who have the habit together
	frame       func(n int) []byte // a peer's nth
}

// habits add up to 5,000 frames a second, which leaves the hub most of the machine.
// Most of the peers are switched off: each holds up to 200 kB of the hub's send buffer
// while ARP looks for it, and together they must fill one of 8 MiB.
var habits = []habit{
	{share: 65, switchedOff: true},
	{share: 5}, // These only never read.
	{share: 6, rate: 1000, frame: moreGroups},
	{share: 6, rate: 2000, frame: moreSources},
	{share: 6, rate: 1000, frame: churn},
	{share: 6, rate: 100, frame: hugeReport},
	{share: 6, rate: 900, frame: ping},
}

// nthHabit deals the habits out by their shares.
func nthHabit(i int) *habit {
	for h, left := 0, i%100; ; h++ {
		if left -= habits[h].share; left < 0 {
			return &habits[h]
		}
	}
}

func moreGroups(n int) []byte {
	records := make([]lab.Record, 72)
	for i := range records {
		records[i] = lab.Record{Type: lab.ToExclude, Group: nthGroup(n*len(records) + i)}
	}
	return lab.ReportOf(reporter, records...)
}

// moreSources moves on to another group once one is past the limit of 1,024 sources.
func moreSources(n int) []byte {
	sources := make([]netip.Addr, 88)
	for i := range sources {
		sources[i] = nthSource(n*len(sources) + i)
	}
	return lab.ReportOf(reporter, lab.Record{Type: lab.Allow, Group: nthGroup(n / 12), Sources: sources})
}

// churn leaves and joins in turn: the stream's group, and one that is new each time.
func churn(n int) []byte {
	change := []lab.RecordType{lab.ToExclude, lab.ToInclude}[n%2]
	return lab.ReportOf(reporter, lab.Record{Type: change, Group: channelGroup}, lab.Record{Type: change, Group: nthGroup(n / 2)})
}

// hugeReport is 37 kB of records for one new group, each of which adds a source.
func hugeReport(n int) []byte {
	records := make([]lab.Record, 1024)
	for i := range records {
		records[i] = lab.Record{Type: lab.Allow, Group: nthGroup(n), Sources: []netip.Addr{nthSource(i)}}
	}
	return lab.ReportOf(reporter, records...)
}

func ping(n int) []byte { return lab.Ping(reporter, netip.IPv6LinkLocalAllNodes(), uint16(n)) }

// misdeed is one datagram for the hub.
type misdeed struct {
	after    time.Duration
	from     *hubPeer
	datagram []byte
}

// planMisdeeds builds all that the peers send in d, so that sending it costs little.
func planMisdeeds(peers []*hubPeer, d time.Duration) (plan []misdeed) {
	for i := range habits {
		h := &habits[i]
		senders := slices.DeleteFunc(slices.Clone(peers), func(p *hubPeer) bool { return p.habit != h })
		var datagram []byte
		for n := range h.rate * int(d/time.Second) {
			if n%len(senders) == 0 {
				datagram = slices.Concat(vxlanHeader, h.frame(n/len(senders)))
			}
			plan = append(plan, misdeed{time.Duration(n) * time.Second / time.Duration(h.rate), senders[n%len(senders)], datagram})
		}
	}
	slices.SortStableFunc(plan, func(a, b misdeed) int { return int(a.after - b.after) })
	return plan
}

func misbehave(plan []misdeed) {
	start := time.Now()
	for _, m := range plan {
		time.Sleep(m.after - time.Since(start))
		m.from.send(m.datagram)
	}
}
