package main

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink/nl"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
)

const (
	learnTime          = "learn, ms"
	refreshTime        = "refresh, ms"
	refreshAllocations = "allocations in a refresh, for each Report"

	recordsPerReport = 72
)

// measureRouter times from the first Report written until the last has been
// handled. Both subjects get them from a packet socket.
func measureRouter(s subject, groups int) figures {
	var frames [][]byte
	for first := 0; first < groups; first += recordsPerReport {
		list := make([]netip.Addr, min(recordsPerReport, groups-first))
		for i := range list {
			list[i] = nthGroup(first + i)
		}
		frames = append(frames, lab.Report(querier, list))
	}
	if s == linux {
		return measureBridge(frames, groups)
	}

	addTAP(tap, len(frames))
	mld := must(mldproto.InterfaceOf(newTAPStack(s), nic))
	router, wire := must(mld.StartRouter(mldproto.RouterOptions{Limits: mldproto.RouterLimits{MaxGroups: noLimit}})), must(lab.OpenWire(tap))
	polls := 0.0
	play := func(round int) float64 {
		start := time.Now()
		for _, frame := range frames {
			must(wire.Write(frame))
		}
		for polls++; int(mld.Counters().ReportsReceived) < round*len(frames); polls++ {
			verify(time.Since(start) < time.Minute, "Reports were lost")
			time.Sleep(200 * time.Microsecond)
		}
		return milliseconds(time.Since(start))
	}
	f := figures{learnTime: play(1)}
	time.Sleep(time.Second)

	before := allocations()
	mld.Counters()
	perPoll, refreshed := allocations()-before, time.Now()
	before, polls = allocations(), 0
	f[refreshTime] = play(2)
	f[refreshAllocations] = max(0, allocations()-before-polls*perPoll) / float64(len(frames))

	fresh := 0
	table, age := router.Snapshot().Groups, time.Since(refreshed)
	for _, g := range table {
		if g.LastReporter == querier && g.TimeLeft >= 270*time.Second-age {
			fresh++
		}
	}
	verify(fresh == groups, "%d of %d groups are fresh", fresh, groups)
	return f
}

// measureBridge relies on a veth handing each frame to the bridge before the write
// returns.
func measureBridge(frames [][]byte, groups int) figures {
	check(cmp.Or(
		lab.AddBridge(ownAddress.String(), lab.Flag(nl.IFLA_BR_MCAST_MLD_VERSION, 2), nl.NewRtAttr(nl.IFLA_BR_MCAST_HASH_MAX, nl.Uint32Attr(noLimit))),
		lab.AddVeth("port", "host"), lab.AddPort("port"), lab.SetUp("host", true), lab.AwaitRunning("port"), lab.AwaitRunning(lab.Bridge),
	))
	wire, f := must(lab.OpenWire("host")), figures{}
	for _, name := range []string{learnTime, refreshTime} {
		before, start := received("port"), time.Now()
		for _, frame := range frames {
			must(wire.Write(frame))
		}
		f[name] = milliseconds(time.Since(start))
		learnt := must(lab.GroupCount("port"))
		verify(learnt == groups && received("port").since(before).frames == len(frames), "the bridge holds %d of %d groups", learnt, groups)
		time.Sleep(time.Second)
	}
	return f
}
