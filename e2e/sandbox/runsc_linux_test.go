package sandbox

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// process is a program in a guest's namespace, with pipes to it.
type process struct {
	input  io.WriteCloser
	output *os.File // its standard output and error
	lines  *bufio.Reader
	wait   func() error
}

func (n *network) start(cmd *exec.Cmd) *process {
	n.Helper()
	output, end, err := os.Pipe()
	must(n.T, err)
	defer end.Close()
	cmd.Stdout, cmd.Stderr = end, end
	input, err := cmd.StdinPipe()
	must(n.T, cmp.Or(err, n.inside.Do(cmd.Start)))
	p := &process{input, output, bufio.NewReader(output), sync.OnceValue(cmd.Wait)}
	n.Cleanup(func() { _, _, _ = cmd.Process.Kill(), p.wait(), output.Close() }) // It may have ended.
	return p
}

// exit closes the program's input, and returns its last output.
func (p *process) exit() (string, error) {
	_ = p.input.Close() // It may be closed already.
	err := p.output.SetReadDeadline(time.Now().Add(patience))
	rest, readErr := io.ReadAll(p.lines)
	if err = cmp.Or(err, readErr); err != nil {
		return string(rest), err
	}
	return string(rest), p.wait()
}

// sandbox is a bundle for one program, which can read the machine's files.
type sandbox struct {
	*network
	folder string // of the bundle, runsc's state and its log
	flags  []string
}

const bundle = `{
	"ociVersion": "1.0.0",
	"root": {"path": "/", "readonly": true},
	"mounts": [
		{"destination": "/proc", "type": "proc"},
		{"destination": "/run", "type": "tmpfs"},
		{"destination": %[4]q, "type": "bind", "source": %[4]q, "options": ["ro"]}
	],
	"process": {
		"args": %[1]s, "cwd": "/", "env": [%[5]q],
		"capabilities": {"bounding": %[2]s, "permitted": %[2]s, "effective": %[2]s}
	},
	"linux": {"namespaces": [{"type": "network", "path": %[3]q}]}
}`

const capabilities = `["CAP_NET_RAW", "CAP_NET_ADMIN", "CAP_SYS_ADMIN", "CAP_CHOWN", "CAP_SETUID", "CAP_SETGID", "CAP_SYS_CHROOT"]`

func (n *network) newSandbox(flags []string, args ...string) *sandbox {
	n.Helper()
	s := &sandbox{n, n.TempDir(), flags}
	list, err := json.Marshal(args)
	must(n.T, cmp.Or(err, n.inside.Do(func() error {
		namespace := fmt.Sprintf("/proc/%d/task/%d/ns/net", os.Getpid(), unix.Gettid())
		config := fmt.Sprintf(bundle, list, capabilities, namespace, built(""), "PATH="+os.Getenv("PATH"))
		return os.WriteFile(filepath.Join(s.folder, "config.json"), []byte(config), 0o600)
	})))
	n.Cleanup(func() {
		_ = s.command("delete", "--force").Run()    // It may have ended.
		_ = unix.Unmount(s.folder+"/null-netns", 0) // runsc keeps it for its next sandbox, if it got that far.
		if _, trace, panicked := strings.Cut(s.log(), "\npanic: "); panicked {
			n.Errorf("runsc panics: %.4000s", trace)
		}
	})
	return s
}

// command returns a call of runsc on the sandbox. With one processor for a link,
// datagrams of different flows keep their order.
func (s *sandbox) command(args ...string) *exec.Cmd {
	flags := []string{"--root", s.folder, "--ignore-cgroups", "--net-raw", "--network-processors-per-channel=1", "--debug-log", s.folder + "/log"}
	return exec.Command(built("runsc"), slices.Concat(flags, s.flags, args, []string{"guest"})...)
}

func (s *sandbox) run() *process {
	s.Helper()
	return s.start(s.command("run", "--bundle", s.folder))
}

// checkpoint saves the sandbox, and returns the folder of the image.
func (s *sandbox) checkpoint(flags ...string) string {
	s.Helper()
	image := s.TempDir()
	if out, err := s.start(s.command(append([]string{"checkpoint", "--image-path", image}, flags...)...)).exit(); err != nil {
		s.Fatalf("checkpoint: %v: %s", err, out)
	}
	return image
}

// restore starts an image, once the sandbox has ended. Records that were sent before are forgotten.
func (s *sandbox) restore(image string) *process {
	s.Helper()
	must(s.T, s.command("delete", "--force").Run())  // Unlike run, restore leaves its state behind.
	if !slices.Contains(s.flags, "--network=none") { // runsc has taken the addresses.
		s.configure()
	}
	for _, l := range s.links() {
		l.records()
	}
	return s.start(s.command("restore", "--bundle", s.folder, "--image-path", image))
}

// log returns runsc's log, with any panic.
func (s *sandbox) log() string {
	text, _ := os.ReadFile(s.folder + "/log")
	return string(text)
}
