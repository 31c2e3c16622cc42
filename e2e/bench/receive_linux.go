package main

import (
	bin "encoding/binary"
	"math"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const (
	receiveCPU         = "CPU, µs a datagram"
	receiveLoss        = "datagrams lost"
	receiveAllocations = "allocations a datagram"
	idleDelay          = "at rest, ms"
	joinDelay          = "during the joins, ms"
	answerDelay        = "during a General Query's answer, ms"

	payloadSize = 1316
	frameSize   = 14 + 40 + 8 + payloadSize
	senderDelay = 50 * time.Millisecond // in which the receiver takes its readings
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

// runSender stamps each datagram with its number, and the time that it leaves. Its calls are
// raw, as the work of Go's scheduler would blur the figures that count the sender.
func runSender(args []string) {
	count, s := must(strconv.Atoi(args[0])), stream{must(strconv.Atoi(args[1])), must(time.ParseDuration(args[2]))}
	wire, frame := packetSocket(tap, 0), lab.Datagram(nthSource(0), channelGroup, make([]byte, payloadSize))
	runtime.LockOSThread()
	check(unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0))
	next := clock(unix.CLOCK_MONOTONIC) + senderDelay
	for i := range count {
		if i%s.burst == 0 {
			next = max(next+s.period, clock(unix.CLOCK_MONOTONIC))
			wake := unix.NsecToTimespec(int64(next))
			for errno := unix.EINTR; errno == unix.EINTR; {
				_, _, errno = unix.RawSyscall6(unix.SYS_CLOCK_NANOSLEEP, unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, uintptr(unsafe.Pointer(&wake)), 0, 0, 0)
			}
		}
		writeStamp(frame[len(frame)-payloadSize:], clock(unix.CLOCK_MONOTONIC), i)
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, wire, uintptr(unsafe.Pointer(&frame[0])), uintptr(len(frame))) // A full queue is a loss, and counted as one.
	}
}

// writeStamp follows each value with its complement, so that the checksum stays the same.
func writeStamp(payload []byte, sent time.Duration, number int) {
	for i, value := range [...]uint64{uint64(sent), ^uint64(sent), uint64(number), ^uint64(number)} {
		bin.BigEndian.PutUint64(payload[8*i:], value)
	}
}

func readStamp(payload []byte) (sent time.Duration, number int) {
	return time.Duration(bin.BigEndian.Uint64(payload)), int(bin.BigEndian.Uint64(payload[16:]))
}

// receiveJob sends a stream through a device to a socket.
type receiveJob struct {
	device device
	pace   stream
}

func (j receiveJob) measure(s subject, count int) figures {
	j.device.add()
	pid, read := os.Getpid(), new(atomic.Int64)
	delivered := func() int { return int(read.Load()) }
	// A pending timer makes each of Go's waits dearer, so the Reports must be over.
	settling := 2 * time.Second
	switch s {
	case binary:
		in := startBinary(slices.Concat([]string{"run", "--join", nthSource(0).String() + "," + channelGroup.String()}, j.device.flags)...)
		defer in.stop()
		pid, delivered = in.Process.Pid, in.received
	case loop:
		go readTAP(must(lab.OpenTAP(tap)), func([]byte) { read.Add(1) })
	case stock:
		settling = 11 * time.Second
		fallthrough
	default:
		socket := newSocket(s, j.device.newStack(s))
		socket.join(channelGroup)
		go func() {
			for b := make([]byte, 2048); socket.read(b) == payloadSize; {
				read.Add(1)
			}
		}()
	}
	time.Sleep(settling)

	sender := startSender(j.pace, count)
	before, cpu := allocations(), cpuTime(pid)
	check(sender.Wait())
	time.Sleep(100 * time.Millisecond)
	cpu, allocated := cpuTime(pid)-cpu, allocations()-before
	n := delivered()
	verify(n > count/2, "%d of %d datagrams were delivered", n, count)
	f := figures{receiveCPU: 1000 * milliseconds(cpu) / float64(n), receiveLoss: float64(count - n)}
	if s != binary {
		f[receiveAllocations] = math.Round(allocated/float64(n)*100) / 100
	}
	return f
}

// readTAP gives f each frame, with one blocking system call for each.
func readTAP(file *os.File, f func(frame []byte)) {
	defer file.Close()
	for fd, frame := int(file.Fd()), make([]byte, 2048); ; {
		if n, err := unix.Read(fd, frame); err == nil {
			f(frame[:n])
		}
	}
}

// measureStall sends a datagram each millisecond while the host is kept busy.
func measureStall(s subject, groups int) figures {
	addTAP(tap, 10_000)
	socket, wire := newSocket(s, newTAPStack(s)), must(lab.OpenWire(tap))
	socket.join(channelGroup)
	var worst, read atomic.Int64
	go func() {
		for b := make([]byte, 2048); socket.read(b) == payloadSize; read.Add(1) {
			sent, _ := readStamp(b)
			worst.Store(max(worst.Load(), int64(clock(unix.CLOCK_MONOTONIC)-sent)))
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
