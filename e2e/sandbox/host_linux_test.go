package sandbox

import (
	"cmp"
	"fmt"
	"net/netip"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"
)

const (
	group, asmGroup = "ff3e::1234", "ff05::7"
	markerGroup     = "ff05::ffff" // a socket joins it to learn where a probe ends
	a, b, c         = "2001:db8::a", "2001:db8::b", "2001:db8::c"
	local0, global0 = "fe80::2", "2001:db8::2"   // the guest's on eth0
	local1, global1 = "fe80::3", "2001:db8:1::2" // and on eth1

	// patience is how long a test waits for what must happen.
	patience = 30 * time.Second
)

var groups, sources = []string{asmGroup, group}, []string{a, b, c}

func ip(text string) netip.Addr { return netip.MustParseAddr(text) }

// host is a running guest with the links eth0 and eth1.
type host struct {
	*network
	*process
	sandbox *sandbox // nil on the kernel
}

// onLinux runs the guest on the kernel.
func onLinux(t *testing.T) *host {
	t.Helper()
	h := &host{network: newNetwork(t)}
	h.attach(h.start(exec.Command(built("guest"))))
	return h
}

// inSandbox runs the guest in runsc, which takes the links and their addresses over.
func inSandbox(t *testing.T, flags ...string) *host {
	t.Helper()
	h := &host{network: newNetwork(t)}
	h.sandbox = h.newSandbox(flags, built("guest"))
	h.attach(h.sandbox.run())
	return h
}

// attach makes p the guest, learns the indexes of its links, and has it checked at the test's end.
func (h *host) attach(p *process) {
	h.Helper()
	h.process = p
	h.Cleanup(func() {
		if rest, err := p.exit(); rest != "" || err != nil {
			h.Errorf("at its end the guest says %q; error %v", rest, err)
		}
	})
	for _, l := range h.links() {
		if answer := h.ask("index %s", l.name); !strings.HasSuffix(answer, "no such network interface") {
			l.index = number(h.T, strings.TrimPrefix(answer, "ok "))
		}
	}
}

// ask returns the guest's answer to a command. In both, <eth0> and <eth1> stand for the
// index of that link: in decimal where it is a word or a zone, and in an option's value
// as four bytes.
func (h *host) ask(format string, args ...any) string {
	h.Helper()
	command := fmt.Sprintf(format, args...)
	for _, l := range h.links() {
		index := strconv.Itoa(l.index)
		command = strings.NewReplacer(" "+l.String(), " "+index, "%"+l.String(), "%"+index, l.String(), hexInt(l.index)).Replace(command)
	}
	_, writeErr := fmt.Fprintln(h.input, command)
	must(h.T, h.output.SetReadDeadline(time.Now().Add(patience)))
	answer, err := h.lines.ReadString('\n')
	if err = cmp.Or(writeErr, err); err != nil {
		h.Fatalf("%.200s: %v\n%s", command, err, answer)
	}
	for _, l := range h.links() {
		if rest, isFilter := strings.CutPrefix(answer, "ok "+hexInt(l.index)+padding); isFilter {
			answer = "ok " + l.String() + padding + rest
		}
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
		h.Errorf("%.200s: got %q, want %q (in runsc: %t)", fmt.Sprintf(format, args...), got, want, h.sandbox != nil)
	}
}

// open makes a socket that a probe's end reaches.
func (h *host) open(socket, kind string) {
	h.Helper()
	h.do("open %s %s", socket, kind)
	for _, l := range h.links() {
		h.do("join %s %v %s", socket, l, markerGroup)
	}
}

// sent returns the datagrams that have left on each link since the last call. It needs
// an unbound socket "marker".
func (h *host) sent() (datagrams []string) {
	h.Helper()
	for _, l := range h.links() {
		h.do("send marker %s%%%v end", "ff02::ffff", l)
		for text := l.nextDatagram(); !strings.HasPrefix(text, "end "); text = l.nextDatagram() {
			datagrams = append(datagrams, text)
		}
	}
	return datagrams
}
