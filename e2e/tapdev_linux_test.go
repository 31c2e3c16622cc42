package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// guestVariable makes the test binary a sandboxed guest, which has a TAP as
// descriptor 3 and no network of its own. With the value "state", it opens tap0
// itself, and prints its state.
const guestVariable = "TAPMLD_E2E_GUEST"

func runGuest() int {
	job := guest
	if os.Getenv(guestVariable) == "state" {
		job = printState
	}
	if err := job(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}

// guest prints the first datagram from source a.
func guest() error {
	device, err := tapdev.FromFile(os.NewFile(3, "tap"), tapdev.Options{})
	if err != nil {
		return err
	}
	host, err := stack.New(device, stack.Options{SkipDAD: true})
	if err != nil {
		return err
	}
	defer host.Close()
	conn, err := host.ListenUDP(lab.Port)
	if err != nil {
		return err
	}
	if err := conn.JoinSourceSpecificGroup(stack.NIC, ip(group), ip(a)); err != nil {
		return err
	}
	payload := make([]byte, 1500)
	n, _, err := conn.ReadFrom(payload)
	fmt.Printf("%s: %s", device.Name(), payload[:n])
	return err
}

func TestAGuestRunsOnADescriptorFromItsParent(t *testing.T) {
	sw := newSwitch(t, 2)
	var tap *os.File
	sw.do(func() (err error) {
		tap, err = lab.OpenTAP("tap0")
		return cmp.Or(err, lab.AwaitRunning("tap0"))
	})
	defer tap.Close()
	cmd := exec.Command("/proc/self/exe")
	cmd.Env, cmd.ExtraFiles = []string{guestVariable + "=1"}, []*os.File{tap}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	asNobody(cmd)
	w, p := sw.sniff("tap0"), sw.start(cmd)

	await(t, "the bridge's entry", "include "+a, sw.learnt(group))
	w.send(lab.Datagram(ip(b), ip(group), []byte("from b")))
	w.send(lab.Datagram(ip(a), ip(group), []byte("from a")))
	equal(t, "exit status", p.wait(), 0)
	equal(t, "output", p.stdout.String(), "tap0: from a")
}

func TestAMissingDriverIsNamed(t *testing.T) {
	n := newNode(t)
	n.hide("/dev/net")
	n.start(tapmld("run", "--tap", "tap0")).fails("no TAP driver at /dev/net/tun: run modprobe tun")

	demo := n.start(tapmld("demo"))
	equal(t, "the demo's exit status", demo.wait(), 0)
	if out := demo.stdout.String(); !strings.Contains(out, "no TAP driver") || !strings.Contains(out, "in-memory link") {
		t.Errorf("the demo does not say why it plays in memory:\n%s", out)
	}
}

// withoutCapabilities runs f on a thread that has none, and that ends with it.
func withoutCapabilities(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		var none [2]unix.CapUserData
		result <- cmp.Or(unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]), f())
	}()
	return <-result
}

// This test counts the whole process's goroutines and descriptors, so it runs
// alone, in the process's own namespace.
func TestDevicesLeakNothing(t *testing.T) {
	require(t, unavailable)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(entries)
	}
	before := descriptors()
	for i := range 10 {
		device, err := tapdev.Open("tap0", tapdev.Options{})
		must(t, err)
		_, busyErr := tapdev.Open("tap0", tapdev.Options{})
		_, kindErr := tapdev.Open("lo", tapdev.Options{})
		if !errors.Is(busyErr, tapdev.ErrBusy) || !errors.Is(kindErr, tapdev.ErrNotTAP) {
			t.Fatalf("errors %v and %v", busyErr, kindErr)
		}
		_, bridgeErr := tapdev.Open("tap1", tapdev.Options{Bridge: "tap0"})
		_, loopbackErr := tapdev.OpenInterface("lo", tapdev.Options{})
		if !errors.Is(bridgeErr, tapdev.ErrNotBridge) || !errors.Is(loopbackErr, tapdev.ErrNotEthernet) {
			t.Fatalf("errors %v and %v", bridgeErr, loopbackErr)
		}
		if err := withoutCapabilities(func() error { _, err := tapdev.Open(fmt.Sprint("tap", i+1), tapdev.Options{}); return err }); !errors.Is(err, os.ErrPermission) {
			t.Fatalf("error %v", err)
		}
		beside, err := tapdev.OpenInterface("tap0", tapdev.Options{})
		must(t, err)
		beside.Attach(new(frameCounter))
		beside.Close()
		host, err := stack.New(device, stack.Options{})
		must(t, err)
		inherited, err := exec.Command("ls", "-l", "/proc/self/fd").Output()
		must(t, err)
		equal(t, "a child inherits the device", strings.Contains(string(inherited), "tun"), false)

		if i%2 == 0 {
			device.Close()
		}
		host.Close()
		equal(t, "closed", errors.Is(device.Err(), os.ErrClosed), true)
	}
	equal(t, "descriptors", descriptors(), before)
}
