package main

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// The jobs in this file send a stream into a TAP, from where "tapmld proxy" or a
// loop copies it to real outputs. The kernel counts the copies, then drops them.

const (
	relayCPU  = "CPU, µs a copy"
	relayRate = "highest rate with no loss, copies a second"

	vxlanPort = 4789
)

var vxlanHeader = []byte{0x08, 6: 1, 7: 0} // VNI 1

// relay is a subject that is ready to copy the stream.
type relay struct {
	pid     int
	outputs int
	copies  func() int // that the kernel has taken so far, counted by their bytes
}

func downstream(i int) string { return "down" + strconv.Itoa(i) }

// reporter is a host, whose address is not that of any proxy.
var reporter = netip.MustParseAddr("fe80::99")

func joinFrame(group netip.Addr) []byte { return lab.Report(reporter, []netip.Addr{group}) }

// startProxy runs the binary with tap as its upstream link, and TAPs below it.
func startProxy(downstreams int, args ...string) instance {
	for i := range downstreams {
		args = append(args, "--downstream", downstream(i))
	}
	return startBinary(append([]string{"proxy", "--upstream", tap}, args...)...)
}

func measureTAPRelay(s subject, outputs int) figures {
	addTAP(tap, 1000)
	for i := range outputs {
		addTAP(downstream(i), 1000)
	}
	r := relay{os.Getpid(), outputs, func() (n int) {
		for i := range outputs {
			n += received(downstream(i)).bytes / frameSize
		}
		return n
	}}
	if s == binary {
		in := startProxy(outputs)
		defer in.stop()
		for i := range outputs {
			must(must(lab.OpenWire(downstream(i))).Write(joinFrame(channelGroup)))
		}
		r.pid = in.Process.Pid
		return r.measure()
	}

	var fds []uintptr
	for i := range outputs {
		file := must(lab.OpenTAP(downstream(i)))
		defer file.Close()
		fds = append(fds, file.Fd())
	}
	go readTAP(must(lab.OpenTAP(tap)), func(frame []byte) {
		for _, fd := range fds {
			_, _, _ = unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&frame[0])), uintptr(len(frame))) // A failure counts as a loss.
		}
	})
	return r.measure()
}

// measureHub has peers on loopback addresses. Their sockets are never read.
func measureHub(s subject, peers int) figures {
	addTAP(tap, 1000)
	check(lab.SetUp("lo", true))
	hub := &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: vxlanPort}
	var sockets []int
	var addresses []unix.RawSockaddrInet4
	for i := range peers {
		a := [4]byte{127, 1, byte(i / 250), byte(1 + i%250)}
		sockets = append(sockets, udpSocket(&unix.SockaddrInet4{Addr: a, Port: vxlanPort}))
		addresses = append(addresses, unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: a, Port: lab.NetworkOrder(vxlanPort)})
	}
	r := relay{os.Getpid(), peers, func() int { return received("lo").bytes / (20 + 8 + len(vxlanHeader) + frameSize) }}
	if s == binary {
		in := startProxy(0, "--peers", fmt.Sprint("127.0.0.1:", vxlanPort), "--allow", "127.1.0.0/16", "--max-peers", strconv.Itoa(peers))
		defer in.stop()
		for range 2 { // As a host does, in case the first is lost.
			for _, fd := range sockets {
				check(unix.Sendto(fd, slices.Concat(vxlanHeader, joinFrame(channelGroup)), 0, hub))
				time.Sleep(time.Millisecond)
			}
		}
		r.pid = in.Process.Pid
		return r.measure()
	}

	fd, packet := udpSocket(hub), slices.Grow(slices.Clone(vxlanHeader), 2048)
	go readTAP(must(lab.OpenTAP(tap)), func(frame []byte) {
		packet = append(packet[:len(vxlanHeader)], frame...)
		for i := range addresses {
			_, _, _ = unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&packet[0])), uintptr(len(packet)), 0, // A failure counts as a loss.
				uintptr(unsafe.Pointer(&addresses[i])), unix.SizeofSockaddrInet4)
		}
	})
	return r.measure()
}

func udpSocket(at unix.Sockaddr) int {
	fd := must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0))
	check(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 1))
	check(unix.Bind(fd, at))
	return fd
}

// measure takes the CPU at 50,000 copies a second, then raises the rate by a fifth
// at a time until a copy is lost, or the sender or the subject falls behind.
func (r relay) measure() figures {
	time.Sleep(3 * time.Second) // Let the first Queries and Reports pass.
	rate, cpu := 50_000.0, cpuTime(r.pid)
	copies, lost, _ := r.send(rate, 3*time.Second)
	verify(lost < copies/100, "%d of %d copies were lost", lost, copies)
	f := figures{relayCPU: 1000 * milliseconds(cpuTime(r.pid)-cpu) / float64(copies-lost), relayRate: 0}
	for late := false; lost == 0 && !late; {
		f[relayRate], rate = rate, rate*1.2
		_, lost, late = r.send(rate, time.Second)
	}
	return f
}

// send sends bursts of up to 50 datagrams, and waits a moment for the last copies.
func (r relay) send(copiesASecond float64, d time.Duration) (copies, lost int, late bool) {
	burst := max(1, min(50, 200/r.outputs))
	period := time.Duration(float64(burst*r.outputs) / copiesASecond * float64(time.Second))
	count, before, start := int(d/period)*burst, r.copies(), time.Now()
	check(startSender(stream{burst, period}, count).Wait())
	late = time.Since(start) > senderDelay+d+d/10
	time.Sleep(30 * time.Millisecond)
	return count * r.outputs, max(0, count*r.outputs-(r.copies()-before)), late
}
