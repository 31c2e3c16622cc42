package main

import (
	"os"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// The job in this file sends a stream through a hub to all its peers, and measures
// what the nine tenths get that behave.

const (
	peersLoss     = "datagrams lost"
	peersWorst    = "worst delay, ms"
	peersP99      = "99th percentile of the delay, ms"
	hubPeak       = "the hub's peak memory, MB"
	misdeedsTaken = "frames of the tenth that the hub read, %"

	streamRate = 30 // datagrams a second
	streamTime = 10 * time.Second
	headStart  = 2 * time.Second // of the misbehaviour
	lateLimit  = 4 * time.Second // after the stream's end; what is later still is lost
)

// isolationJob has a tenth of the peers follow their habits, or else behave.
type isolationJob struct{ misbehave bool }

func (j isolationJob) measure(_ subject, count int) figures {
	addTAP(tap, 1000)
	far, peers := addPeers(count, true)
	defer far.Close()
	in := startProxy(0, "--peers", hubAddress.String(), "--allow", vpnPrefix)
	defer func() { _, _ = in.Process.Kill(), in.Wait() }() // A hub that is far behind is slow to stop.
	joinAll(peers)

	var plan []misdeed
	readers := peers
	if j.misbehave {
		plan = planMisdeeds(peers, headStart+streamTime)
		readers = slices.DeleteFunc(slices.Clone(peers), func(p *hubPeer) bool { return p.habit != nil })
		for _, p := range peers {
			if p.habit != nil && p.habit.switchedOff {
				p.switchOff(far)
			}
		}
	}
	arrived, read, sent := received(hubLink), datagramsRead(), make(chan struct{})
	go func() {
		defer close(sent)
		misbehave(plan)
	}()
	time.Sleep(headStart)
	f := measureStream(readers)
	<-sent
	f[hubPeak] = peakMB(in.Process.Pid)

	// A hub may be too slow for the frames, which is a result. They must have come to it.
	if frames, taken := received(hubLink).since(arrived).frames, datagramsRead()-read; j.misbehave {
		verify(frames >= len(plan) && taken > 0, "of %d frames, %d came to the hub's link, and it read %d", len(plan), frames, taken)
		f[misdeedsTaken] = 100 * float64(taken) / float64(len(plan))
	}
	return f
}

// joinAll joins the stream's group until each peer has had a datagram of it.
func joinAll(peers []*hubPeer) {
	wire, waiting := must(lab.OpenWire(tap)), slices.Clone(peers)
	defer wire.Close()
	for round := 0; len(waiting) > 0; round++ {
		verify(round < 5, "%d peers have not joined", len(waiting))
		for _, p := range waiting {
			p.send(slices.Concat(vxlanHeader, joinFrame(channelGroup)))
			time.Sleep(time.Millisecond)
		}
		time.Sleep(3 * time.Second) // Let the first Queries and Reports pass.
		must(wire.Write(lab.Datagram(nthSource(0), channelGroup, make([]byte, payloadSize))))
		time.Sleep(500 * time.Millisecond)
		waiting = slices.DeleteFunc(waiting, func(p *hubPeer) bool { return len(p.arrivals()) > 0 })
	}
	for _, p := range peers {
		p.arrivals()
	}
}

// measureStream reads each socket about once a second, a few at a time.
func measureStream(readers []*hubPeer) figures {
	const count = streamRate * int(streamTime/time.Second)
	sender := startSender(stream{1, time.Second / streamRate}, count)
	seen, delays := make([][count]bool, len(readers)), make([]time.Duration, 0, count*len(readers))
	for end, last := time.Now().Add(streamTime+lateLimit), false; !last; {
		last = time.Now().After(end)
		for i, p := range readers {
			for _, a := range p.arrivals() {
				verify(!seen[i][a.number] && a.delay > 0, "datagram %d came twice, or the clock was set", a.number)
				if seen[i][a.number] = true; p.habit == nil {
					delays = append(delays, a.delay)
				}
			}
			time.Sleep(time.Second / time.Duration(len(readers)))
		}
	}
	check(sender.Wait())

	measured := slices.DeleteFunc(slices.Clone(readers), func(p *hubPeer) bool { return p.habit != nil })
	f := figures{peersLoss: float64(count*len(measured) - len(delays))}
	if len(delays) == 0 {
		delays = append(delays, streamTime+lateLimit) // None came in all that time.
	}
	slices.Sort(delays)
	f[peersWorst], f[peersP99] = milliseconds(delays[len(delays)-1]), milliseconds(delays[len(delays)*99/100])
	return f
}

// datagramsRead is how many UDP datagrams have been read in the hub's namespace.
func datagramsRead() int {
	counters := must(os.ReadFile("/proc/thread-self/net/snmp"))
	return must(strconv.Atoi(string(regexp.MustCompile(`\nUdp: (\d+)`).FindSubmatch(counters)[1])))
}
