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

// machine is what the manual's recipes expect to find: a bridge br0 and a card eth0 on one
// LAN, and a make that leaves runsc in dist. podman keeps its state in memory.
const machine = `
mount -t proc none /proc
for folder in /run /var/lib /dev/shm; do mount -t tmpfs none $folder; done
export CONTAINERS_CONF=/run/containers.conf
printf '[network]\nnetwork_config_dir = "/run/networks"\n' >$CONTAINERS_CONF
ip link add br0 up type bridge
ip address add 2001:db8::a/64 dev br0 nodad
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
ip link add cable up master br0 type veth peer eth0
ip link set eth0 up
stream() { ffmpeg -v error -re -f lavfi -i sine -t 60 -f mpegts 'udp://[ff3e::1234]:5001?pkt_size=188'; }
broadcast() { (until stream; do sleep 0.1; done) >/dev/null 2>&1 & }
make() { mkdir dist && ln -s "$RUNSC" dist/runsc; }
sudo() { "$@"; }
`

// untilJoined waits for the README's sandbox, and keeps the channel silent until that has ended.
const untilJoined = `
run=$!
until dist/runsc --ignore-cgroups exec box grep -q ff3e /proc/net/igmp6; do sleep 0.1; done
sudo() { if [[ $* = *delete* ]]; then wait $run; broadcast; fi; "$@"; }
`

// recipe returns the block of shell commands on a page that begins with the given text.
func recipe(t *testing.T, path, start string) string {
	t.Helper()
	page, err := os.ReadFile("../../" + path)
	must(t, err)
	found := regexp.MustCompile("(?s)```sh\n(" + start + ".*?)```").FindSubmatch(page)
	if found == nil {
		t.Fatalf("%s has no recipe that begins with %q", path, start)
	}
	return string(found[1])
}

func TestTheManualsRecipesReadAChannel(t *testing.T) {
	begin(t, "bash", "ip", "ffmpeg", "ffprobe", "podman")
	bridge := recipe(t, "README.md", "make runsc")
	running, _, _ := strings.Cut(bridge, "\nsudo ip netns delete")
	for name, script := range map[string]string{
		"bridge":     "broadcast\n" + bridge,
		"podman":     "broadcast\n" + recipe(t, "docs/sandbox.md", "make runsc"),
		"checkpoint": running + " &" + untilJoined + recipe(t, "docs/sandbox.md", "sudo dist/runsc"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// In a PID namespace, all that the shell starts ends with it.
			ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
			defer cancel()
			shell := exec.CommandContext(ctx, "bash", "-e", "-c", machine+script)
			shell.Dir, shell.Env = t.TempDir(), append(os.Environ(), "RUNSC="+built("runsc"))
			shell.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
			if out, err := shell.CombinedOutput(); err != nil || !strings.Contains(string(out), "Audio: mp2") {
				t.Errorf("error %v, and output:\n%s", err, out)
			}
		})
	}
}
