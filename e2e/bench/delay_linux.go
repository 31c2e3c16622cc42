package main

import (
	"bytes"
	"cmp"
	"net"
	"runtime"
	"slices"
	"time"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const (
	medianDelay = "median, ms"
	worstDelay  = "worst, ms"
)

// measureJoinDelay times each join until a Report with its group is on the upstream
// link. The proxy's join is a Report on a downstream link, and Linux's a system call.
func measureJoinDelay(s subject, joins int) figures {
	var join func(i int)
	if s == linux {
		addVeth()
		check(cmp.Or(lab.Configure(port, ownAddress.String()), lab.AwaitRunning(port)))
		link := must(net.InterfaceByName(port))
		sockets := kernelSockets(joins)
		defer runtime.KeepAlive(sockets)
		join = func(i int) { check(sockets[i/groupsASocket].JoinGroup(link, &net.UDPAddr{IP: nthGroup(i).AsSlice()})) }
	} else {
		addTAP(tap, 1000)
		addTAP(downstream(0), 1000)
		defer startProxy(1).stop()
		wire := must(lab.OpenWire(downstream(0)))
		join = func(i int) { must(wire.Write(joinFrame(nthGroup(i)))) }
	}
	time.Sleep(3 * time.Second) // Let the first Queries and Reports pass.

	upstream, frame := must(lab.OpenListeningWire(tap)), make([]byte, 2048)
	var delays []float64
	for i := range joins {
		time.Sleep(5 * time.Millisecond)
		start := time.Now()
		check(upstream.SetReadDeadline(start.Add(10 * time.Second)))
		join(i)
		for n := 0; !bytes.Contains(frame[:n], nthGroup(i).AsSlice()); {
			n = must(upstream.Read(frame))
		}
		delays = append(delays, milliseconds(time.Since(start)))
	}
	slices.Sort(delays)
	return figures{medianDelay: delays[joins/2], worstDelay: delays[joins-1]}
}
