package main

import (
	"cmp"
	"net/netip"
	"os"
	"strconv"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// The jobs in this file send a stream into a link, from where "tapmld proxy" or a
// loop copies it to real outputs. The kernel counts the copies, then drops them.

const (
	relayCPU   = "CPU, µs a copy"
	relayRate  = "highest rate with no loss, copies a second"
	relayLoss  = "copies lost"
	machineCPU = "the machine's CPU, µs"
	processCPU = "the processes' CPU, µs"

	vxlanPort = 4789
)

var vxlanHeader = []byte{0x08, 6: 1, 7: 0} // VNI 1

// relay is a subject that is ready to copy the stream.
type relay struct {
	pid     int
	outputs int
	copies  func() int // that the kernel has taken so far, counted by their bytes
	stop    func()
}

func (r *relay) run(in instance) { r.pid, r.stop = in.Process.Pid, in.stop }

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

func tapRelay(s subject, outputs int, _ time.Duration) relay {
	addTAP(tap, 1000)
	for i := range outputs {
		addTAP(downstream(i), 1000)
	}
	r := relay{os.Getpid(), outputs, func() (n int) {
		for i := range outputs {
			n += received(downstream(i)).bytes / frameSize
		}
		return n
	}, func() {}}
	if s == binary {
		r.run(startProxy(outputs))
		for i := range outputs {
			must(must(lab.OpenWire(downstream(i))).Write(joinFrame(channelGroup)))
		}
		return r
	}

	var fds []uintptr
	for i := range outputs {
		file := must(lab.OpenTAP(downstream(i)))
		fds = append(fds, uintptr(must(unix.Dup(int(file.Fd())))))
		check(file.Close())
	}
	go readTAP(must(lab.OpenTAP(tap)), func(frame []byte) {
		for _, fd := range fds {
			_, _, _ = unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&frame[0])), uintptr(len(frame))) // A failure counts as a loss.
		}
	})
	return r
}

// interfaceRelay copies the stream from one veth pair to another.
func interfaceRelay(s subject, _ int, _ time.Duration) relay {
	const out, far = "eth1", "far1"
	addVeth()
	check(cmp.Or(lab.AddVeth(out, far), lab.SetUp(out, true), lab.SetUp(far, true), lab.AwaitRunning(out), lab.AwaitRunning(far)))
	r := relay{os.Getpid(), 1, func() int { return received(far).bytes / frameSize }, func() {}}
	if s == binary {
		r.run(startBinary("proxy", "--upstream", port, "--downstream", out, "--skip-dad", "--static", nthSource(0).String()+"@"+channelGroup.String()))
		return r
	}
	from, to := packetSocket(port, unix.ETH_P_IPV6), packetSocket(out, 0)
	go func() {
		for frame := new([2048]byte); ; {
			if n, _, errno := unix.RawSyscall(unix.SYS_READ, from, uintptr(unsafe.Pointer(frame)), uintptr(len(frame))); errno == 0 {
				_, _, _ = unix.RawSyscall(unix.SYS_WRITE, to, uintptr(unsafe.Pointer(frame)), n) // A failure counts as a loss.
			}
		}
	}()
	return r
}

// packetSocket returns one that blocks.
func packetSocket(link string, protocol uint16) uintptr {
	fd := must(unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0))
	check(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, readBuffer))
	check(unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: lab.NetworkOrder(protocol), Ifindex: must(netlink.LinkByName(link)).Attrs().Index}))
	return uintptr(fd)
}

func udpSocket(at unix.Sockaddr) int {
	fd := must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0))
	check(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 1))
	check(unix.Bind(fd, at))
	return fd
}

// relayJob measures a relay with so many outputs, whose datagrams may wait for batch.
type relayJob struct {
	start func(s subject, outputs int, batch time.Duration) relay
	batch time.Duration
	pace  func(outputs int) stream
}

// inBursts makes 100,000 copies a second.
func inBursts(outputs int) stream {
	return stream{32, 32 * time.Duration(outputs) * 10 * time.Microsecond}
}

func evenly(perSecond time.Duration) func(int) stream {
	return func(int) stream { return stream{1, time.Second / perSecond} }
}

func (j relayJob) ready(s subject, outputs int) relay {
	r := j.start(s, outputs, j.batch)
	if s == binary {
		time.Sleep(2500 * time.Millisecond) // Let the first Queries and Reports pass.
	}
	return r
}

// measure takes the whole machine's CPU, the sender's included.
func (j relayJob) measure(s subject, outputs int) figures {
	r, pace := j.ready(s, outputs), j.pace(outputs)
	defer r.stop()
	check(startSender(pace, pace.burst).Wait()) // This has the kernel find its neighbours.
	time.Sleep(200 * time.Millisecond)
	count, before := int(3*time.Second/pace.period)*pace.burst, r.copies()
	cost, copies := costOfStream(pace, count, r.pid), float64(count*outputs)
	return figures{
		machineCPU: microseconds(cost.machine) / copies, processCPU: microseconds(cost.sender+cost.subject) / copies,
		relayLoss: max(0, copies-float64(r.copies()-before)),
	}
}

// climb takes the process's CPU at 50,000 copies a second, then raises the rate by a fifth
// at a time until a copy is lost, or the sender or the subject falls behind.
func (j relayJob) climb(s subject, outputs int) figures {
	r := j.ready(s, outputs)
	defer r.stop()
	rate, cpu := 50_000.0, cpuTime(r.pid)
	copies, lost, _ := r.send(rate, 3*time.Second)
	verify(lost < copies/100, "%d of %d copies were lost", lost, copies)
	f := figures{relayCPU: microseconds(cpuTime(r.pid)-cpu) / float64(copies-lost), relayRate: 0}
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
