package e2e

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// newTerminal returns a terminal to write to, and its screen.
func newTerminal(t *testing.T) (*os.File, *text) {
	t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	require(t, err)
	must(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	screen, ended := new(text), make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = io.Copy(screen, master) // It fails once the terminal is closed.
	}()
	t.Cleanup(func() {
		must(t, terminal.Close())
		<-ended
		must(t, master.Close())
	})
	return terminal, screen
}

func TestATerminalGetsOnlyText(t *testing.T) {
	n := newNode(t)
	terminal, screen := newTerminal(t)
	for path, binary := range map[string]string{"-": "G\xff\xfe secret", "/dev/stdout": "\x1b[2J secret"} {
		cmd := tapmld("run", "--tap", "tap0", "--addr", hostLocal+"/64", "--join", a+","+group, "--output", path)
		cmd.Stdout = terminal
		in := n.runCommand(cmd)
		in.awaitOutput(&in.stderr, "takes only text")
		w := n.sniff("tap0")
		w.send(lab.Datagram(ip(a), ip(group), []byte("text for "+path+"\n\x00")))
		in.awaitOutput(screen, "text for "+path)
		w.send(lab.Datagram(ip(a), ip(group), []byte(binary)))
		in.fails("--output - | mpv -")
	}

	cmd := tapmld("run", "--tap", "tap0", "--pcap", "-")
	cmd.Stdout = terminal
	capture := n.start(cmd)
	equal(t, "exit status", capture.wait(), 2)
	wantAll(t, capture.stderr.String(), "--pcap - | tcpdump")

	fmt.Fprint(terminal, "the end")
	capture.awaitOutput(screen, "the end")
	equal(t, "binary data on the screen", strings.Contains(screen.String(), "secret"), false)
}
