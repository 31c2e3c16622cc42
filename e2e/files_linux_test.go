package e2e

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

func TestAStartThatFailsTouchesNoFile(t *testing.T) {
	sw := newSwitch(t, 2)
	sw.addKernelHost("port1", a)
	dir := shortDir(t)
	for want, args := range map[string][]string{
		"--pcap":               {"--pcap", dir + "/missing/pcap"},
		"--output-dir":         {"--output-dir", dir + "/rec.ts/sub"},
		"--metrics":            {"--metrics", "192.0.2.1:9100"},
		"has the address " + a: {"--addr", a + "/64", "--pcap", dir + "/old.pcap", "--output-dir", dir + "/new"},
		"at most 2 groups":     {"--join", "ff05::1+3", "--max-groups", "2"},
		"strict SSM":           {"--join", group, "--strict-ssm"},
	} {
		save(t, dir+"/rec.ts", "recording")
		save(t, dir+"/old.pcap", "capture")
		sw.start(tapmld(append([]string{"run", "--tap", "tap0", "--control", dir + "/s", "--output", dir + "/rec.ts"}, args...)...)).fails(want)
		entries, err := os.ReadDir(dir)
		must(t, err)
		equal(t, "the files after "+want, fmt.Sprintln(contents(dir+"/rec.ts"), contents(dir+"/old.pcap"), len(entries)), "recording capture 2\n")
	}
}

// peakMemory returns the most that a live process has had resident, in MiB.
func peakMemory(t *testing.T, pid int) int64 {
	t.Helper()
	match := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindStringSubmatch(contents(fmt.Sprintf("/proc/%d/status", pid)))
	if match == nil {
		t.Fatalf("process %d has no VmHWM", pid)
	}
	kB, err := strconv.ParseInt(match[1], 10, 64)
	must(t, err)
	return kB >> 10
}

// memoryCap is in MiB, and allows for the race detector.
const memoryCap = 150

func manySources() string {
	var lines strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&lines, "2001:db8::%x,ff3e::1:0+100000\n", i+1)
	}
	return lines.String()
}

func TestInputPastALimitIsRefusedBeforeAnythingIsSent(t *testing.T) {
	n, dir := newNode(t), shortDir(t)
	n.do(func() error { return lab.AddTAP("tap0") })
	n.setUp("tap0", true)
	must(t, os.Truncate(save(t, dir+"/huge", "ff05::1\n"), 1<<30))
	for want, args := range map[string][]string{
		"at most 262144 groups":          {"--join", "ff05::1+300000"},
		"--max-groups":                   {"--join", "ff05::1+200000", "--join", "ff08::1+200000"},
		"over 256 MiB":                   {"--join-file", dir + "/huge"},
		"over 1 MiB long":                {"--join-file", "/dev/zero"},
		"at most 2097152 joins in total": {"--join-file", save(t, dir+"/many", manySources())},
		"at most 1 sources":              {"--join", a + "@" + group, "--join", b + "@" + group, "--max-sources", "1"},
	} {
		p := n.start(tapmld(append([]string{"run", "--tap", "tap0", "--control", dir + "/s"}, args...)...))
		p.fails(want)
		// A child's figure starts from its parent's.
		if usage, _ := p.cmd.ProcessState.SysUsage().(*syscall.Rusage); usage.Maxrss>>10 > max(memoryCap, peakMemory(t, os.Getpid())+1) {
			t.Errorf("%v took %d MiB", args, usage.Maxrss>>10)
		}
	}
	equal(t, "frames sent", n.linkAttrs("tap0").Statistics.RxPackets, 0)
}

func TestAReloadTellsWhatItDid(t *testing.T) {
	n, path := newNode(t), shortDir(t)+"/joins"
	in := n.run("--join-file", save(t, path, "ff05::1+3\n"), "--join", asmGroup)
	reload := func(text, want string) {
		t.Helper()
		save(t, path, text)
		in.signal(syscall.SIGHUP)
		in.awaitOutput(&in.stderr, want)
	}
	reload(manySources(), "--max-joins")
	equal(t, "a group of the old file", in.status().Groups.filter("ff05::3"), "exclude")
	if peak := peakMemory(t, in.cmd.Process.Pid); peak > memoryCap {
		t.Errorf("the refusal took %d MiB", peak)
	}
	reload(a+",ff05::1\nff05::9", "joined=1 left=2 changed=1")
	equal(t, "a warning so far", strings.Contains(in.stderr.String(), "level=WARN"), false)
	reload("", "joined=0 left=2 changed=0")
	in.awaitOutput(&in.stderr, `level=WARN msg="the reload left all groups`)

	in = n.runCommand(tapmld("run", "--tap", "tap1", "--join-file", save(t, path, "ff05::1234\nff05::1235\n")))
	reload("ff05::12", `level=WARN msg="the reload left all groups`) // It is cut short.
}

func TestADashIsAStandardStreamAndAnAtSignAFile(t *testing.T) {
	n, dir := newNode(t), shortDir(t)
	command := func(args ...string) *process {
		cmd := tapmld(append(args, "--control", "@x")...)
		cmd.Dir, cmd.Stdin = dir, strings.NewReader(a+"@"+group)
		return n.start(cmd)
	}
	run := command("run", "--tap", "tap0", "--addr", hostLocal+"/64", "--join-file", "-", "--pcap", "-")
	run.awaitOutput(&run.stderr, "msg=ready")
	equal(t, "show's exit status", command("show").wait(), 0)
	command("run", "--tap", "tap1").fails("is in use")
	entries, err := os.ReadDir(dir)
	must(t, err)
	equal(t, "files", fmt.Sprint(entries), "[S @x]")

	w, everyone := n.sniff("tap0"), "\xff\xff\xff\xff\xff\xff\x02\x00\x00\x00\x00\x01"
	for _, kind := range []string{"\x08\x06", "\x00\x26", "\x88\xcc"} { // ARP, STP and LLDP
		w.send([]byte(everyone + kind + strings.Repeat("not IP", 10)))
	}
	w.send(lab.Datagram(ip(a), ip(group), []byte("payload")))
	run.awaitOutput(&run.stdout, "payload")
	run.stop(syscall.SIGTERM)
	equal(t, "frames that are not IP", strings.Contains(run.stdout.String(), "not IP"), false)
	wantAll(t, strings.Join(readCapture(t, save(t, dir+"/pcap", run.stdout.String())), "\n"), allowA, "payload", blockA)
}

func TestAPipeWithNoReaderOrAStalledOneIsToldOf(t *testing.T) {
	n, fifo := newNode(t), shortDir(t)+"/fifo"
	must(t, unix.Mkfifo(fifo, 0o600))
	in := n.run("--join", a+","+group, "--output", fifo)
	wantAll(t, in.shown(), "Warning: --output is waiting for a reader")
	in.awaitOutput(&in.stderr, "problem=output_waiting")

	w := n.sniff("tap0")
	w.send(lab.Datagram(ip(a), ip(group), []byte("early")))
	await(t, "received", 1, in.received("default"))
	reader, err := os.Open(fifo)
	must(t, err)
	defer reader.Close()
	early, err := io.ReadAll(io.LimitReader(reader, 5))
	must(t, err)
	equal(t, "what came before the reader", string(early), "early")

	for range 200 {
		w.send(lab.Datagram(ip(a), ip(group), make([]byte, 1400)))
	}
	in.awaitShown("Warning: --output has stalled")
	in.awaitOutput(&in.stderr, `level=WARN msg="--output has stalled`)
	go io.Copy(io.Discard, reader) //nolint:errcheck // It ends with the test.
	await(t, "warnings once it reads", false, func() bool { return strings.Contains(in.shown(), "Warning") })
	in.stop(syscall.SIGTERM)
}

func TestAFullDiskStopsTheCaptureOrEndsTheRecording(t *testing.T) {
	n := newNode(t)
	in := n.run("--join", a+","+group, "--pcap", "/dev/full")
	in.awaitShown("Warning: --pcap has stopped: write /dev/full: no space left on device")
	in.awaitOutput(&in.stderr, `level=WARN msg="--pcap has stopped`)
	in.stop(syscall.SIGTERM)

	in = n.run("--join", a+","+group, "--output", "/dev/full")
	n.sniff("tap0").send(lab.Datagram(ip(a), ip(group), []byte("payload")))
	in.fails("--output: write /dev/full: no space left on device")
}
