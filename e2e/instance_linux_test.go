package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// text is output that a test can read while a process writes it.
type text struct {
	mu      sync.Mutex
	builder strings.Builder
}

func (t *text) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.builder.Write(p)
}

func (t *text) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.builder.String()
}

// process is one run of a program.
type process struct {
	*testing.T
	cmd            *exec.Cmd
	stdout, stderr text
	ended          chan struct{}
}

func tapmld(args ...string) *exec.Cmd { return exec.Command(os.Getenv(binaryVariable), args...) }

// start runs cmd in the node until it ends, or the test does.
func (n node) start(cmd *exec.Cmd) *process {
	n.Helper()
	p := &process{T: n.T, cmd: cmd, ended: make(chan struct{})}
	if cmd.Stderr = &p.stderr; cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	n.do(cmd.Start)
	go func() {
		_ = cmd.Wait() // The status is in cmd.
		close(p.ended)
	}()
	n.Cleanup(func() {
		_ = cmd.Process.Kill() // It may have ended.
		<-p.ended
		if log := p.stderr.String(); strings.Contains(log, "DATA RACE") || n.Failed() && log != "" {
			n.Errorf("%v said:\n%s", cmd.Args[1:], log)
		}
	})
	return p
}

func (p *process) wait() (status int) {
	p.Helper()
	select {
	case <-p.ended:
	case <-time.After(patience):
		p.Fatalf("%v does not end", p.cmd.Args)
	}
	return p.cmd.ProcessState.ExitCode()
}

func (p *process) signal(s syscall.Signal) {
	p.Helper()
	must(p.T, p.cmd.Process.Signal(s))
}

func (p *process) stop(s syscall.Signal) {
	p.Helper()
	p.signal(s)
	equal(p.T, "exit status", p.wait(), 0)
}

// fails waits for exit status 1, with want in the last line of the log.
func (p *process) fails(want string) {
	p.Helper()
	status, lines := p.wait(), strings.Split(strings.TrimSpace(p.stderr.String()), "\n")
	if last := lines[len(lines)-1]; status != 1 || !strings.HasPrefix(last, "tapmld: ") || !strings.Contains(last, want) {
		p.Fatalf("status %d and %q; want 1 and %q", status, last, want)
	}
}

func (p *process) awaitOutput(output *text, want string) {
	p.Helper()
	await(p.T, fmt.Sprintf("%v prints %q", p.cmd.Args[1:], want), true, func() bool { return strings.Contains(output.String(), want) })
}

// instance is a "tapmld run".
type instance struct {
	*process
	node    node
	control string
}

// shortDir is a directory whose path leaves room for a socket's name.
func shortDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "tapmld")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// run starts an instance on tap0 at fe80::2, and waits until it is ready.
func (n node) run(args ...string) *instance {
	n.Helper()
	return n.runCommand(tapmld(append([]string{"run", "--tap", "tap0", "--addr", hostLocal + "/64"}, args...)...))
}

func (n node) runCommand(cmd *exec.Cmd) *instance {
	n.Helper()
	in := &instance{node: n, control: filepath.Join(shortDir(n.T), "control")}
	cmd.Args = append(cmd.Args, "--control", in.control)
	in.process = n.start(cmd)
	await(n.T, "the control socket is there", true, func() bool {
		_, err := os.Stat(in.control)
		return err == nil
	})
	return in
}

func (in *instance) client(args ...string) *process {
	in.Helper()
	return in.node.start(tapmld(append(args, "--control", in.control)...))
}

func (in *instance) call(args ...string) string {
	in.Helper()
	p := in.client(args...)
	equal(in.T, fmt.Sprint("exit status of ", args), p.wait(), 0)
	return p.stdout.String()
}

// status is the output of "show --json". It is declared apart from the product's
// types, so that a renamed field fails here.
type status struct {
	Compatibility string
	MAC           string
	MTU           int
	Addresses     []netip.Prefix
	Groups        groupList
	Sockets       []struct {
		Name     string
		Received int
	}
	Flows []struct {
		Group, Source  string
		Packets, Bytes int
		Wanted         bool
	}
	Router *struct {
		Querier        bool
		QuerierAddress string  `json:"querier_address"`
		QueryInterval  float64 `json:"query_interval_seconds"`
		Groups         groupList
	}
	Counters map[string]int
}

type groupList []struct {
	Group, Mode, Compatibility string
	Sources                    []netip.Addr
	LastReporter               string `json:"last_reporter"`
}

func (l groupList) filter(group string) string {
	for _, g := range l {
		if g.Group == group {
			return describe(g.Mode, g.Sources)
		}
	}
	return ""
}

func (in *instance) status() (s status) {
	in.Helper()
	out := in.call("show", "--json")
	must(in.T, json.Unmarshal([]byte(out), &s))
	equal(in.T, "null in the JSON", strings.Contains(out, "null"), false)
	return s
}

func (in *instance) received(socket string) func() int {
	return func() int {
		for _, s := range in.status().Sockets {
			if s.Name == socket {
				return s.Received
			}
		}
		return -1
	}
}
