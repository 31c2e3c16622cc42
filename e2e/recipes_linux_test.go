package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
)

// standIns take the place of the programs that a test cannot use.
var standIns = map[string]string{
	"sudo": `case $1 in -v) ;; kill) "$@" ;; *) exec "$@" ;; esac`,
	"mpv":  `head -c 1316 >"$HOME/played"`,
}

var (
	recipePattern = regexp.MustCompile("(?ms)^ *```(?:sh|bash|shell)\n(.*?)^ *```")

	// outOfReach finds the programs that build, download, or change the machine, and runsc,
	// whose recipes package sandbox runs.
	outOfReach = regexp.MustCompile(`(?m)^(?:sudo )?(go|make|git|docker|systemctl|install|setcap|apt|apt-get|modprobe|dist/runsc) `)

	startsInstance = regexp.MustCompile(`tapmld (run|proxy|demo)`)
)

// TestEveryRecipeWorksPastedWhole runs each shell block of the manual on a machine
// of its own. That has an eth0 and a br0, on both of which 2001:db8::a sends to
// ff3e::1234: MPEG-TS in RTP to port 5004, and bare to 5001. A recipe that starts no
// instance finds one running. Only its last command may run until it is interrupted.
// The machine is 10.0.0.1 for a recipe that starts a hub there, and any other finds one.
func TestEveryRecipeWorksPastedWhole(t *testing.T) {
	require(t, unavailable)
	needs(t, "bash", "ip")
	t.Parallel()
	pages, err := filepath.Glob("../docs/*.md")
	must(t, err)
	runnable := 0
	for _, page := range append(pages, "../README.md") {
		for i, match := range recipePattern.FindAllStringSubmatch(contents(page), -1) {
			name, recipe := fmt.Sprint(filepath.Base(page), "/", i+1), match[1]
			if out, err := exec.Command("bash", "-n", "-c", recipe).CombinedOutput(); err != nil {
				t.Errorf("%s: %s", name, out)
			} else if program := outOfReach.FindStringSubmatch(recipe); program != nil {
				t.Logf("%s uses %s, so only its syntax is checked", name, program[1])
			} else {
				runnable++
				t.Run(name, func(t *testing.T) { paste(newSwitch(t, 2), recipe) })
			}
		}
	}
	equal(t, "some recipes were found", runnable > 0, true)
}

// broadcast sends the manual's channel from a node's eth0 until the test ends. The
// node does not own the source address, which a recipe may want for itself.
func (n node) broadcast() {
	s := n.kernelSocket(a, 0, fromAnyAddress)
	must(n.T, s.SetMulticastHopLimit(8))
	ts := strings.Repeat("G"+strings.Repeat("\xff", 187), 7)
	go func() {
		for sequence := uint16(0); ; sequence++ {
			packet := []byte(inRTP(byte(sequence), ts))
			packet[2] = byte(sequence >> 8)
			_, _ = s.udp.WriteTo(packet, &net.UDPAddr{IP: ip(group).AsSlice(), Port: 5004}) // The next write tells of the end.
			if _, err := s.udp.WriteTo([]byte(ts), udpAddr(group)); errors.Is(err, net.ErrClosed) {
				return
			}
			time.Sleep(50 * time.Millisecond)
		}
	}()
}

func paste(n node, recipe string) {
	n.onLink("tap0", netlink.LinkDel)
	source := n.cable()
	source.onLink("eth0", func(l netlink.Link) error {
		return netlink.AddrDel(l, &netlink.Addr{IPNet: &net.IPNet{IP: ip(a).AsSlice(), Mask: net.CIDRMask(64, 128)}})
	})
	source.broadcast()
	if strings.Contains(recipe, "--peers 10.0.0.1") {
		n.addIPv4("eth0", 1)
	} else if strings.Contains(recipe, "--hub 10.0.0.1") {
		n.addIPv4("eth0", 2)
		source.addIPv4("eth0", 1)
		source.proxy("--upstream eth0 --peers 10.0.0.1 --allow 10.0.0.0/24")
	}
	n.addKernelHost("port1", "fe80::a").broadcast()
	n.machine()
	home, bin := shortDir(n.T), shortDir(n.T)
	must(n.T, os.Symlink(os.Getenv(binaryVariable), bin+"/tapmld"))
	for name, script := range standIns {
		must(n.T, os.Chmod(save(n.T, bin+"/"+name, "#!/bin/sh\n"+script+"\n"), 0o700))
	}
	shell := func(script string) *process {
		cmd := exec.Command("bash", "-e", "-o", "pipefail", "-c", script)
		cmd.Dir, cmd.SysProcAttr = home, &syscall.SysProcAttr{Setpgid: true}
		cmd.Env = append(os.Environ(), "PATH="+bin+":"+os.Getenv("PATH"), "HOME="+home, "TMPDIR="+home, "USER=root", "XDG_RUNTIME_DIR=")
		p := n.start(cmd)
		n.Cleanup(func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }) // It may have left nothing behind.
		return p
	}
	if !startsInstance.MatchString(recipe) {
		running := shell("tapmld run --interface eth0 --join 'rtp://[" + a + "]@[" + group + "]:5004'")
		running.awaitOutput(&running.stderr, "msg=ready")
	}

	// The shell marks when it comes to the last command, and survives an interrupt.
	lines := strings.Split(strings.TrimSpace(strings.ReplaceAll(recipe, "\\\n", "")), "\n")
	last := lines[len(lines)-1]
	p := shell(fmt.Sprintf(`trap : INT; trap 'if [ $LINENO -ge %d ]; then echo %s >&2; fi' DEBUG; `, len(lines), lastMark) + strings.Join(lines, "\n"))
	plays := strings.Contains(last, "mpv")
	if !plays && regexp.MustCompile(`tapmld (run|proxy|watch)[^&]*$`).MatchString(last) {
		await(n.T, "the last command is running", true, func() bool {
			_, log, _ := strings.Cut(p.stderr.String(), lastMark)
			return strings.Contains(log, "msg=ready") || strings.Contains(log, "watching")
		})
		must(n.T, syscall.Kill(-p.cmd.Process.Pid, syscall.SIGINT))
	}
	equal(n.T, "exit status of:\n"+recipe, p.wait(), 0)
	if played := contents(home + "/played"); plays && (len(played) != 1316 || played[0] != 'G') {
		n.Errorf("the player got %.20q", played)
	}
}

const lastMark = "the-last-command"

func TestTheSampleServiceReceivesAgainAfterARestart(t *testing.T) {
	sw, dir := newSwitch(t, 2), shortDir(t)
	sw.onLink("tap0", netlink.LinkDel)
	sw.addKernelHost("port1", "fe80::a").broadcast()
	sw.startQuerier()
	unit := contents("../docs/tapmld.service")
	wantAll(t, unit, "\nType=notify\n", "\nAmbientCapabilities=CAP_NET_ADMIN\n")
	args := regexp.MustCompile(`(?m)^ExecStart=\S+ (.*)`).FindStringSubmatch(unit)[1]
	args = strings.Replace(args, "/etc/tapmld/joins", save(t, dir+"/joins", "rtp://["+a+"]@["+group+"]:5004\n"), 1)

	manager, err := net.ListenPacket("unixgram", dir+"/notify")
	must(t, err)
	defer manager.Close()
	notice := func() string {
		must(t, manager.SetReadDeadline(time.Now().Add(patience)))
		message := make([]byte, 100)
		size, _, err := manager.ReadFrom(message)
		must(t, err)
		return string(message[:size])
	}
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL, syscall.SIGTERM} {
		cmd := withOnly(t, "net_admin", append(strings.Fields(args), "--control", dir+"/s")...)
		cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+dir+"/notify")
		in := &instance{sw.start(cmd), sw, dir + "/s"}
		equal(t, "the first notice", notice(), "READY=1")
		await(t, "the channel arrives", true, func() bool { return in.received("default")() > 0 })
		if in.signal(signal); in.wait() == 0 {
			equal(t, "the last notice", notice(), "STOPPING=1")
		}
	}
}
