package main

import (
	bin "encoding/binary"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const (
	receiveCPU  = "CPU, µs a datagram"
	receiveLoss = "datagrams lost"
	idleDelay   = "at rest, ms"
	joinDelay   = "during the joins, ms"
	answerDelay = "during a General Query's answer, ms"

	payloadSize = 1316
	senderJob   = "send"
)

// stream is a pace: so many datagrams back to back, so often.
type stream struct {
	burst  int
	period time.Duration
}

var (
	steadyStream = stream{1, 100 * time.Microsecond} // 105 Mbit/s
	burstyStream = stream{50, time.Millisecond}      // 526 Mbit/s
	probeStream  = stream{1, time.Millisecond}
)

// startSender has another process send the stream, so that its time is not counted.
func startSender(s stream, count int) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", senderJob, strconv.Itoa(count), strconv.Itoa(s.burst), s.period.String())
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &unix.SysProcAttr{Pdeathsig: unix.SIGKILL}
	check(cmd.Start())
	return cmd
}

// runSender stamps each datagram with the time that it leaves.
func runSender(args []string) {
	count, s := must(strconv.Atoi(args[0])), stream{must(strconv.Atoi(args[1])), must(time.ParseDuration(args[2]))}
	wire, frame := must(lab.OpenWire(tap)), lab.Datagram(nthSource(0), channelGroup, make([]byte, payloadSize))
	runtime.LockOSThread()
	check(unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0))
	next := clock(unix.CLOCK_MONOTONIC)
	for i := range count {
		if i%s.burst == 0 {
			next = max(next+s.period, clock(unix.CLOCK_MONOTONIC))
			wake := unix.NsecToTimespec(int64(next))
			_ = unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &wake, nil) // A signal only makes it early.
		}
		// A number and its complement add nothing to the checksum.
		now, payload := uint64(clock(unix.CLOCK_MONOTONIC)), frame[len(frame)-payloadSize:]
		bin.BigEndian.PutUint64(payload, now)
		bin.BigEndian.PutUint64(payload[8:], ^now)
		_, _ = wire.Write(frame) // A full queue is a loss, and counted as one.
	}
}

func measureReceive(s subject, count int, pace stream) figures {
	addTAP(1000)
	pid, read := os.Getpid(), new(atomic.Int64)
	delivered := func() int { return int(read.Load()) }
	if s == binary {
		in := startBinary("--join", nthSource(0).String()+","+channelGroup.String())
		defer in.stop()
		pid, delivered = in.Process.Pid, in.received
	} else {
		socket := newSocket(s, newTAPStack(s))
		socket.join(channelGroup)
		go func() {
			for b := make([]byte, 2048); socket.read(b) == payloadSize; {
				read.Add(1)
			}
		}()
	}
	// A pending timer makes each of Go's waits dearer. Stock netstack's
	// retransmissions and the binary's Router Solicitations take up to ten seconds.
	time.Sleep(11 * time.Second)

	cpu := cpuTime(pid)
	check(startSender(pace, count).Wait())
	time.Sleep(100 * time.Millisecond)
	cpu, n := cpuTime(pid)-cpu, delivered()
	verify(n > count/2, "%d of %d datagrams were delivered", n, count)
	return figures{receiveCPU: 1000 * milliseconds(cpu) / float64(n), receiveLoss: float64(count - n)}
}

// measureStall sends a datagram each millisecond while the host is kept busy.
func measureStall(s subject, groups int) figures {
	addTAP(10_000)
	socket, wire := newSocket(s, newTAPStack(s)), must(lab.OpenWire(tap))
	socket.join(channelGroup)
	var worst, read atomic.Int64
	go func() {
		for b := make([]byte, 2048); socket.read(b) == payloadSize; read.Add(1) {
			worst.Store(max(worst.Load(), int64(clock(unix.CLOCK_MONOTONIC))-int64(bin.BigEndian.Uint64(b))))
		}
	}()
	sender := startSender(probeStream, 300_000)
	defer func() { _, _ = sender.Process.Kill(), sender.Wait() }()
	awaitQuiet(tap)

	during := func(records int, work func()) float64 {
		worst.Store(0)
		start, before := received(tap), read.Load()
		work()
		awaitRecords(tap, start, records)
		verify(read.Load()-before > 500, "only %d datagrams were delivered", read.Load()-before)
		return milliseconds(time.Duration(worst.Load()))
	}
	f := figures{idleDelay: during(0, func() {})}
	f[joinDelay] = during(2*groups, func() {
		for i := range groups {
			socket.join(nthGroup(i))
		}
	})
	f[answerDelay] = during(groups, func() { must(wire.Write(lab.Query{From: querier, MaxDelay: 100 * time.Millisecond}.Frame())) })
	return f
}
