package main

import (
	"fmt"
	"math"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func clock(id int32) time.Duration {
	var t unix.Timespec
	if _, _, errno := unix.RawSyscall(unix.SYS_CLOCK_GETTIME, uintptr(id), uintptr(unsafe.Pointer(&t)), 0); errno != 0 {
		check(errno)
	}
	return time.Duration(t.Nano())
}

// cpuTime is the user and system time of all of a process's threads.
func cpuTime(pid int) time.Duration { return clock(int32(^pid<<3 | 2)) } // clock_getcpuclockid(3)

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// tick is the unit of /proc/stat.
const tick = 10 * time.Millisecond

// machineTime grows by all the time for which a core is not idle. Linux measures idleness,
// where it only samples the other states.
func machineTime() (busy time.Duration) {
	now := clock(unix.CLOCK_MONOTONIC)
	for _, core := range regexp.MustCompile(`(?m)^cpu\d+ \d+ \d+ \d+ (\d+) (\d+)`).FindAllStringSubmatch(string(must(os.ReadFile("/proc/stat"))), -1) {
		busy += now - time.Duration(must(strconv.Atoi(core[1]))+must(strconv.Atoi(core[2])))*tick
	}
	return busy
}

// stolenTime grows while a virtual machine's cores wait for real ones, which upsets every figure.
func stolenTime() time.Duration {
	return time.Duration(must(strconv.Atoi(strings.Fields(string(must(os.ReadFile("/proc/stat"))))[8]))) * tick
}

// cost is the CPU that a stream took. The kernel's work is in that of the process that caused it.
type cost struct{ machine, sender, subject time.Duration }

// costOfStream leaves out the start of the sender, and waits a moment for the last datagrams.
func costOfStream(pace stream, count, subject int) cost {
	sender := startSender(pace, count)
	time.Sleep(senderDelay)
	before := cost{machineTime(), cpuTime(sender.Process.Pid), cpuTime(subject)}
	check(sender.Wait())
	time.Sleep(300 * time.Millisecond)
	return cost{machineTime() - before.machine, sender.ProcessState.UserTime() + sender.ProcessState.SystemTime() - before.sender, cpuTime(subject) - before.subject}
}

// peakMB is the most memory that a process has had resident.
func peakMB(pid int) float64 {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)))
	return must(strconv.ParseFloat(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]), 64)) * 1024 / 1e6
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // The second empties the pools.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func allocations() float64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.Mallocs)
}

// traffic is what the kernel has received on a link.
type traffic struct{ frames, bytes int }

func received(link string) traffic {
	stats := must(netlink.LinkByName(link)).Attrs().Statistics
	return traffic{int(stats.RxPackets), int(stats.RxBytes)}
}

func (t traffic) since(start traffic) traffic {
	return traffic{t.frames - start.frames, t.bytes - start.bytes}
}

// records takes all frames for Reports, and all records for having no sources.
func (t traffic) records() int { return (t.bytes - (14+56)*t.frames) / 20 }

// awaitRecords waits for so many records, and then for quiet. Stock netstack takes
// up to ten seconds to retransmit.
func awaitRecords(link string, start traffic, records int) {
	for deadline := time.Now().Add(time.Minute); received(link).since(start).records() < records; time.Sleep(500 * time.Millisecond) {
		verify(time.Now().Before(deadline), "%d of %d records were sent", received(link).since(start).records(), records)
	}
	awaitQuiet(link)
}

// awaitQuiet waits until nothing has crossed a link for over a second.
func awaitQuiet(link string) {
	for before := (traffic{-1, 0}); received(link) != before; {
		before = received(link)
		time.Sleep(1200 * time.Millisecond)
	}
}

// inTurns times each piece of work in short turns, and returns the median
// nanoseconds of a call. It also returns the allocations of a call, under the
// work's name with " allocations".
func inTurns(rounds, calls int, work map[string]func(i int)) figures {
	var samples []figures
	for round := range rounds {
		f := figures{}
		for name, call := range work { // A map gives each round a new order.
			before, start := allocations(), time.Now()
			for i := range calls {
				call(round*calls + i)
			}
			f[name] = float64(time.Since(start)) / float64(calls)
			f[name+" allocations"] = math.Round((allocations()-before)/float64(calls)*10) / 10
		}
		samples = append(samples, f)
	}
	return medianOfEach(samples)
}
