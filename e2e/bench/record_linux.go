package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// recordJob writes the payloads of a stream on a veth pair to a file or a named pipe, with
// each subject's defaults. The sender's CPU is taken off.
type recordJob struct{ pipe bool }

func (j recordJob) measure(s subject, perSecond int) figures {
	addVeth()
	pace, count := evenly(time.Duration(perSecond))(1), 4*perSecond

	dir := must(os.MkdirTemp("", "tapmld-bench"))
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "stream.ts")
	written := func() int64 { return must(os.Stat(path)).Size() }
	if j.pipe {
		written = drainPipe(path)
	}
	recorder := startRecorder(s, path)
	time.Sleep(2 * time.Second) // Let the Reports pass.
	cost := costOfStream(pace, count, recorder.Process.Pid)
	check(recorder.Process.Signal(unix.SIGTERM))
	_ = recorder.Wait() // What it has written tells.
	n := int(written() / payloadSize)
	verify(n > count/2, "%d of %d datagrams were recorded", n, count)
	return figures{
		machineCPU:  microseconds(cost.machine-cost.sender) / float64(count),
		processCPU:  microseconds(cost.subject) / float64(count),
		receiveLoss: float64(count - n),
	}
}

func startRecorder(s subject, path string) *exec.Cmd {
	if s == binary {
		return startBinary("run", "--interface", port, "--skip-dad", "--join", channelGroup.String(), "--output", path).Cmd
	}
	check(cmp.Or(lab.Configure(port, ownAddress.String()), lab.AwaitRunning(port)))
	source := fmt.Sprintf("@[%v]:%d/ifindex=%d", channelGroup, lab.Port, must(netlink.LinkByName(port)).Attrs().Index)
	cmd := exec.Command(string(multicat), "-u", "-U", source, path) // Neither side is RTP.
	cmd.SysProcAttr = &unix.SysProcAttr{Pdeathsig: unix.SIGKILL}
	verify(cmd.Start() == nil, "multicat does not start; install the package of that name")
	return cmd
}

// drainPipe makes a named pipe, and has wc read it. The function waits for its count of bytes.
func drainPipe(path string) func() int64 {
	check(unix.Mkfifo(path, 0o600))
	cmd := exec.Command("wc", "-c", path)
	cmd.SysProcAttr = &unix.SysProcAttr{Pdeathsig: unix.SIGKILL}
	out := must(cmd.StdoutPipe())
	check(cmd.Start())
	return func() (bytes int64) {
		must(fmt.Sscan(string(must(io.ReadAll(out))), &bytes))
		check(cmd.Wait())
		return bytes
	}
}
