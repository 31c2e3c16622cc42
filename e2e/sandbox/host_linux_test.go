package sandbox

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const (
	group, asmGroup = "ff3e::1234", "ff05::7"
	markerGroup     = "ff05::ffff" // a socket joins it to learn where a probe ends
	a, b, c         = "2001:db8::a", "2001:db8::b", "2001:db8::c"
	hostLocal       = "fe80::2"
	hostGlobal      = "2001:db8::2"

	// patience is how long a test waits for what must happen.
	patience = 30 * time.Second
)

var groups, sources = []string{asmGroup, group}, []string{a, b, c}

func ip(text string) netip.Addr { return netip.MustParseAddr(text) }

// host is a running guest with a link eth0, and a wire on that link's other end.
type host struct {
	*testing.T
	outside, inside *lab.Namespace
	wire            *lab.Wire
	index           int // of eth0, as the guest sees it

	input   io.WriteCloser
	answers *bufio.Reader
	output  *os.File // what answers reads
	state   string   // the folder of runsc's state; empty on the kernel
}

func newNamespace(t *testing.T) *lab.Namespace {
	t.Helper()
	ns, err := lab.NewNamespace()
	must(t, err)
	t.Cleanup(ns.Close)
	must(t, ns.Do(func() error { return lab.Sysctl("default", "disable_ipv6", "1") }))
	return ns
}

func newHost(t *testing.T) *host {
	t.Helper()
	h := &host{T: t, outside: newNamespace(t), inside: newNamespace(t)}
	must(t, h.outside.Do(func() error { return cmp.Or(h.inside.AddVeth("peer", "eth0"), lab.SetUp("peer", true)) }))
	must(t, h.inside.Do(func() error {
		return cmp.Or(lab.Sysctl("eth0", "mldv2_unsolicited_report_interval", "10"), lab.Configure("eth0", hostLocal, hostGlobal), lab.AwaitRunning("eth0"))
	}))
	must(t, h.outside.Do(func() (err error) {
		h.wire, err = lab.Sniff("peer")
		return cmp.Or(err, lab.AwaitRunning("peer"))
	}))
	t.Cleanup(func() { _ = h.wire.Close() })
	return h
}

// onLinux runs the guest on the kernel.
func onLinux(t *testing.T) *host {
	t.Helper()
	h := newHost(t)
	h.start(exec.Command(built("root/guest")))
	return h
}

const bundle = `{
	"ociVersion": "1.0.0",
	"root": {"path": %q, "readonly": true},
	"process": {
		"args": ["/guest"], "cwd": "/",
		"capabilities": {"bounding": %[2]s, "permitted": %[2]s, "effective": %[2]s}
	},
	"linux": {"namespaces": [{"type": "network", "path": %[3]q}]}
}`

// inSandbox runs the guest in runsc, which takes eth0 and its addresses over.
func inSandbox(t *testing.T) *host {
	t.Helper()
	h := newHost(t)
	h.state = t.TempDir()
	must(t, h.inside.Do(func() error {
		namespace := fmt.Sprintf("/proc/%d/task/%d/ns/net", os.Getpid(), unix.Gettid())
		config := fmt.Sprintf(bundle, built("root"), `["CAP_NET_RAW", "CAP_NET_ADMIN", "CAP_SYS_ADMIN"]`, namespace)
		return os.WriteFile(filepath.Join(h.state, "config.json"), []byte(config), 0o600)
	}))
	h.start(h.runsc("run", "--bundle", h.state))
	return h
}

// runsc returns a command on the host's sandbox. With one processor for the link,
// datagrams of different flows keep their order.
func (h *host) runsc(args ...string) *exec.Cmd {
	flags := []string{"--root", h.state, "--ignore-cgroups", "--net-raw", "--network-processors-per-channel=1", "--debug-log", h.state + "/log"}
	return exec.Command(built("runsc"), slices.Concat(flags, args, []string{"guest"})...)
}

// log returns runsc's log, with any panic. On the kernel it is empty.
func (h *host) log() string {
	text, _ := os.ReadFile(h.state + "/log")
	return string(text)
}

func (h *host) start(cmd *exec.Cmd) {
	h.Helper()
	output, end, err := os.Pipe()
	must(h.T, err)
	defer end.Close()
	h.output, h.answers, cmd.Stdout, cmd.Stderr = output, bufio.NewReader(output), end, end
	h.input, err = cmd.StdinPipe()
	must(h.T, err)
	must(h.T, h.inside.Do(cmd.Start))
	h.Cleanup(func() {
		defer output.Close()
		if rest, err := h.exit(); rest != "" || err != nil {
			h.Errorf("at its end the guest says %q; error %v", rest, err)
			_ = cmd.Process.Kill() // It may have ended.
		}
		if err := cmd.Wait(); err != nil {
			h.Errorf("%s: %v\n%s", cmd.Args[0], err, h.log())
		}
	})
	h.index, err = strconv.Atoi(h.do("index eth0"))
	must(h.T, err)
}

// exit ends the guest, with its sockets still open, and returns its last output.
func (h *host) exit() (string, error) {
	_ = h.input.Close() // It may be closed already.
	err := h.output.SetReadDeadline(time.Now().Add(patience))
	rest, readErr := io.ReadAll(h.answers)
	return string(rest), cmp.Or(err, readErr)
}

// ask returns the guest's answer to a command. In both, <eth0> stands for the index of
// that link: in decimal where it is a word, and in an option's value as four bytes.
func (h *host) ask(format string, args ...any) string {
	h.Helper()
	command, inHex := fmt.Sprintf(format, args...), hexInt(h.index)
	_, err := fmt.Fprintln(h.input, strings.NewReplacer(" <eth0>", fmt.Sprint(" ", h.index), "<eth0>", inHex).Replace(command))
	must(h.T, cmp.Or(err, h.output.SetReadDeadline(time.Now().Add(patience))))
	answer, err := h.answers.ReadString('\n')
	if err != nil {
		h.Fatalf("%.200s: %v", command, err)
	}
	if rest, isFilter := strings.CutPrefix(answer, "ok "+inHex+padding); isFilter {
		answer = "ok <eth0>" + padding + rest
	}
	return strings.TrimSpace(answer)
}

// do returns the result of a command that must succeed.
func (h *host) do(format string, args ...any) string {
	h.Helper()
	result, ok := strings.CutPrefix(h.ask(format, args...), "ok")
	if !ok {
		h.Fatalf("%.200s: %s", fmt.Sprintf(format, args...), result)
	}
	return strings.TrimSpace(result)
}

// want checks the answer to a command.
func (h *host) want(want, format string, args ...any) {
	h.Helper()
	if got := h.ask(format, args...); got != want {
		h.Errorf("%.200s: got %q, want %q (in runsc: %t)", fmt.Sprintf(format, args...), got, want, h.state != "")
	}
}

// open makes a socket that a probe's end reaches.
func (h *host) open(socket, kind string) {
	h.Helper()
	h.do("open %s %s", socket, kind)
	h.do("join %s <eth0> %s", socket, markerGroup)
}

func (h *host) send(frame []byte) {
	h.Helper()
	_, err := h.wire.Write(frame)
	must(h.T, err)
}

// probe sends a datagram "SOURCE>GROUP" from every source to every group.
func (h *host) probe() {
	h.Helper()
	for _, g := range groups {
		for _, source := range sources {
			h.send(lab.Datagram(ip(source), ip(g), []byte(source+">"+g)))
		}
	}
	h.send(lab.Datagram(ip(a), ip(markerGroup), []byte("end")))
}

// records returns what the host has sent since the last call, but for the groups of
// its own addresses: under runsc, the kernel leaves those as the sandbox joins them.
func (h *host) records() (records []string) {
	for _, m := range h.wire.Take() {
		if m.From == ip(hostLocal) {
			records = append(records, m.Items...)
		}
	}
	return slices.DeleteFunc(records, func(record string) bool { return strings.Contains(record, " ff02::1:ff") })
}

// awaitRecords waits until each of want has been sent.
func (h *host) awaitRecords(want ...string) {
	h.Helper()
	for start := time.Now(); len(want) > 0; time.Sleep(10 * time.Millisecond) {
		sent := h.records()
		want = slices.DeleteFunc(want, func(record string) bool { return slices.Contains(sent, record) })
		if time.Since(start) > patience {
			h.Fatalf("%q and %d more were not sent (in runsc: %t)", want[0], len(want)-1, h.state != "")
		}
	}
}
