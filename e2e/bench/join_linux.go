package main

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv6"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const (
	joinCPU      = "CPU, ms"
	joinFrames   = "frames"
	joinHeap     = "heap, B a group"
	joinPeak     = "peak memory, MB"
	busyHeap     = "heap once every group has had traffic, B a group"
	busyPeak     = "peak memory by then, MB"
	answerFrames = "frames to answer a General Query"
	answerSpread = "first to last of them, ms"
	answerBurst  = "most of them in 10 ms"
	idleCPU      = "CPU when idle, ms a second"
)

// answerWindow gives 100,000 groups two seconds.
func answerWindow(groups int) time.Duration { return time.Duration(groups) * 20 * time.Microsecond }

func measureJoin(s subject, groups int) figures {
	switch addTAP(tap, 1000); s {
	case linux:
		return measureKernelJoin(groups)
	case binary:
		// From the start of the process, and so with its own groups and NDP.
		in := startBinary("run", "--tap", tap, "--join", fmt.Sprintf("%v+%d", nthGroup(0), groups))
		defer in.stop()
		f := settle(tap, in.Process.Pid, groups, 0, traffic{})
		time.Sleep(8 * time.Second) // Its Router Solicitations are no part of the answer.
		return measureRest(f, in.Process.Pid, groups)
	}

	socket, pid := newSocket(s, newTAPStack(s)), os.Getpid()
	awaitQuiet(tap)
	heap, start, cpu := liveHeap(), received(tap), cpuTime(pid)
	for i := range groups {
		socket.join(nthGroup(i))
	}
	f := settle(tap, pid, groups, cpu, start)
	f[joinHeap] = (liveHeap() - heap) / float64(groups)
	debug.FreeOSMemory() // Or Go's runtime does so while the stack is idle.
	measureRest(f, pid, groups)

	touchEachGroup(socket, groups)
	f[busyPeak], f[busyHeap] = peakMB(pid), (liveHeap()-heap)/float64(groups)
	runtime.KeepAlive(socket)
	return f
}

// settle waits out the retransmissions, and returns what the joins have cost.
func settle(link string, pid, groups int, cpu time.Duration, start traffic) figures {
	awaitRecords(link, start, 2*groups)
	return figures{joinCPU: milliseconds(cpuTime(pid) - cpu), joinPeak: peakMB(pid), joinFrames: float64(received(link).since(start).frames)}
}

// measureRest adds the figures of a host that holds its groups.
func measureRest(f figures, pid, groups int) figures {
	cpu := cpuTime(pid)
	time.Sleep(time.Second)
	f[idleCPU] = milliseconds(cpuTime(pid) - cpu)

	wire, window := must(lab.OpenWire(tap)), answerWindow(groups)
	defer wire.Close()
	start, asked := received(tap), time.Now()
	must(wire.Write(lab.Query{From: querier, MaxDelay: window}.Frame()))
	var first, last time.Time
	for before := start; before.since(start).records() < groups || time.Since(last) < 100*time.Millisecond; time.Sleep(10 * time.Millisecond) {
		verify(time.Since(asked) < window+5*time.Second, "%d records in the answer", before.since(start).records())
		if now := received(tap); now != before {
			f[answerBurst] = max(f[answerBurst], float64(now.since(before).frames))
			before, first, last = now, cmp.Or(first, time.Now()), time.Now()
		}
	}
	f[answerFrames], f[answerSpread] = float64(received(tap).since(start).frames), float64(last.Sub(first).Milliseconds())
	return f
}

// touchEachGroup has one datagram delivered for each group.
func touchEachGroup(s socket, groups int) {
	var read atomic.Int64
	go func() {
		for b := make([]byte, 100); ; read.Add(1) {
			s.read(b)
		}
	}()
	wire := must(lab.OpenWire(tap))
	defer wire.Close()
	for i := range groups {
		must(wire.Write(lab.Datagram(nthSource(0), nthGroup(i), []byte{1})))
		for deadline := time.Now().Add(10 * time.Second); i-int(read.Load()) > 200 || i == groups-1 && int(read.Load()) < groups; {
			verify(time.Now().Before(deadline), "%d of %d datagrams were delivered", read.Load(), i+1)
			time.Sleep(100 * time.Microsecond)
		}
	}
}

// measureKernelJoin counts only the time in the calls, not the kernel's workers
// that send the Reports.
func measureKernelJoin(groups int) figures {
	check(lab.AddVeth("eth0", "peer"))
	check(cmp.Or(lab.SetUp("peer", true), lab.Configure("eth0", ownAddress.String()), lab.AwaitRunning("eth0")))
	link := must(net.InterfaceByName("eth0"))
	awaitQuiet("peer")

	sockets := kernelSockets(groups)
	start, cpu := received("peer"), cpuTime(os.Getpid())
	for i := range groups {
		check(sockets[i/groupsASocket].JoinGroup(link, &net.UDPAddr{IP: nthGroup(i).AsSlice()}))
	}
	defer runtime.KeepAlive(sockets)
	return settle("peer", os.Getpid(), groups, cpu, start)
}

// groupsASocket is low, as a kernel socket's memory for options is small.
const groupsASocket = 250

func kernelSockets(groups int) (sockets []*ipv6.PacketConn) {
	for len(sockets)*groupsASocket < groups {
		sockets = append(sockets, ipv6.NewPacketConn(must(net.ListenPacket("udp6", "[::]:0"))))
	}
	return sockets
}
