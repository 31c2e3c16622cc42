package sandbox

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

// machine is what the manual's recipe expects to find: a bridge with a stream on it,
// and a make that leaves runsc in dist.
const machine = `
mount -t proc none /proc
mount -t tmpfs none /run
ip link add br0 up type bridge
ip address add 2001:db8::a/64 dev br0 nodad
stream() { ffmpeg -v error -re -f lavfi -i sine -t 60 -f mpegts 'udp://[ff3e::1234]:5001?pkt_size=188'; }
(until stream; do sleep 0.1; done) >/dev/null 2>&1 &
make() { mkdir dist && ln -s "$RUNSC" dist/runsc; }
sudo() { "$@"; }
`

func TestTheManualsRecipeReadsAChannel(t *testing.T) {
	begin(t, "bash", "ip", "ffmpeg", "ffprobe")
	page, err := os.ReadFile("../../README.md")
	must(t, err)
	recipe := regexp.MustCompile("(?s)```sh\n(make runsc\n.*?)```").FindStringSubmatch(string(page))[1]

	// In a PID namespace, all that the shell starts ends with it.
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-e", "-c", machine+recipe)
	shell.Dir, shell.Env = t.TempDir(), append(os.Environ(), "RUNSC="+built("runsc"))
	shell.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
	if out, err := shell.CombinedOutput(); err != nil || !strings.Contains(string(out), "Audio: mp2") {
		t.Errorf("error %v, and output:\n%s", err, out)
	}
}
