package sandbox

import (
	"flag"
	"fmt"
	"maps"
	"math/rand"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

var scripts = flag.Int("scripts", 6, "how many seeded scripts to play on Linux and in the sandbox")

const (
	scriptSteps = 84
	queryDelay  = 10 * time.Millisecond
	scriptQuiet = 150 * time.Millisecond
)

var scriptSockets = []string{"s0", "s1", "s2"}

// script is a guest on the kernel and one in a sandbox, told to do the same.
type script struct {
	*testing.T
	rand           *rand.Rand
	linux, sandbox *host
	history        []string

	records, refusals, datagrams int // that the two agreed on
}

func (s *script) failf(format string, args ...any) {
	s.Helper()
	s.Fatalf("%s\nafter:\n%s", fmt.Sprintf(format, args...), strings.Join(s.history, "\n"))
}

func (s *script) pick(from ...string) string { return from[s.rand.Intn(len(from))] }

func (s *script) someSources() []string {
	return slices.DeleteFunc(slices.Clone(sources), func(string) bool { return s.rand.Intn(2) == 0 })
}

// both gives each guest a command, and compares the answers.
func (s *script) both(command string) {
	s.Helper()
	linux, sandbox := s.linux.ask("%s", command), s.sandbox.ask("%s", command)
	s.history = append(s.history, abridge(command+": "+linux))
	if linux != sandbox {
		s.failf("Linux answers %s, and the sandbox %s", abridge(linux), abridge(sandbox))
	}
	if !strings.HasPrefix(linux, "ok") {
		s.refusals++
	}
}

func abridge(text string) string { return strings.ReplaceAll(text, strings.Repeat("00", 104), "…") }

func (s *script) open(socket string) {
	s.both("open " + socket + " udp")
	s.both("join " + socket + " <eth0> " + markerGroup)
	s.both("join " + socket + " <eth1> " + markerGroup)
	s.compareRecords(nil)
}

// filter returns a socket's mode and sources on one side, or "" if it has not joined.
// Allowance: Linux lists sources as they came, and the sandbox in order.
func (s *script) filter(h *host, socket, link, g string) string {
	answer := h.ask("%s", getFilter(socket, link, g, len(sources)))
	if answer == "EADDRNOTAVAIL" {
		return ""
	}
	filter, ok := strings.CutPrefix(answer, "ok "+groupRequest(link, g))
	if !ok {
		s.failf("the filter is %s", answer)
	}
	head := len(hexInt(0)) * 2
	listed := slices.SortedFunc(slices.Chunk([]byte(filter[head:]), 2*storageSize), slices.Compare)
	return filter[:head] + string(slices.Concat(listed...))
}

// call makes a random socket call.
func (s *script) call() {
	socket, g, source := s.pick(scriptSockets...), s.pick(groups...), s.pick(sources...)
	on := s.pick("<eth0>", "<eth0>", "<eth1>")
	index, link := on, on
	// Allowance: given no link, Linux takes the socket's latest membership of the group.
	if n := s.rand.Intn(12); n < 3 && s.filter(s.linux, socket, "<eth1>", g) == "" {
		other := []int{0, 0, 99}[n] // by the routes, and no such link
		on, index, link = "<eth0>", fmt.Sprint(other), hexInt(other)
	}
	switch name := s.pick("join", "leave", "join-source", "join-source", "join-source", "leave-source", "block", "block", "unblock",
		"filter", "filter", "filter", "add", "drop", "all", "reopen"); name {
	case "join", "leave":
		s.both(strings.Join([]string{name, socket, index, g}, " "))
	case "filter":
		s.both(setFilter(socket, link, g, s.rand.Intn(2), s.someSources()...))
	case "add":
		s.both(set(socket, unix.IPV6_ADD_MEMBERSHIP, mreq(link, g)))
	case "drop":
		s.both(set(socket, unix.IPV6_DROP_MEMBERSHIP, mreq(link, g)))
	case "all":
		s.both(set(socket, unix.IPV6_MULTICAST_ALL, hexInt(s.rand.Intn(2))))
	case "reopen":
		s.both("close " + socket)
		s.open(socket)
	default:
		if strings.HasSuffix(name, "-source") && s.filter(s.linux, socket, on, g) == hexInt(unix.MCAST_EXCLUDE)+hexInt(0) {
			return // Allowance, RFC 3678 §4.1.3: Linux switches the mode where the RFC has EINVAL.
		}
		s.both(strings.Join([]string{name, socket, index, g, source}, " "))
	}
	if linux, sandbox := s.filter(s.linux, socket, on, g), s.filter(s.sandbox, socket, on, g); linux != sandbox {
		s.failf("the filter is %q on Linux, and %q in the sandbox", abridge(linux), abridge(sandbox))
	}
	s.compareRecords(nil)
	for i := range s.linux.links() {
		s.compareDatagrams(i)
	}
}

// send has a socket send to a group on a random link, and compares what leaves and what
// is looped back.
func (s *script) send() {
	socket, g, i := s.pick(scriptSockets...), s.pick(groups...), s.rand.Intn(2)
	link := s.linux.links()[i].String()
	s.both(set(socket, unix.IPV6_MULTICAST_HOPS, hexInt(1+s.rand.Intn(255))))
	s.both(set(socket, unix.IPV6_MULTICAST_LOOP, hexInt(min(s.rand.Intn(4), 1))))
	if command := fmt.Sprintf("send %s %s own>%[2]s", socket, g); s.rand.Intn(2) == 0 {
		s.both(command + " " + link + " " + s.pick("::", global0, global1))
	} else {
		s.both(set(socket, unix.IPV6_MULTICAST_IF, link))
		s.both(command)
	}
	if linux, sandbox := s.linux.sent(), s.sandbox.sent(); len(linux) != 1 || !slices.Equal(linux, sandbox) {
		s.failf("Linux sent %q, and the sandbox %q", linux, sandbox)
	}
	s.compareDatagrams(i)
}

// query sends both sides a random Query.
func (s *script) query() {
	q := lab.Query{From: ip("fe80::1"), MaxDelay: queryDelay}
	var asked []string
	if s.rand.Intn(3) > 0 {
		q.Group, asked = ip(s.pick(groups...)), s.someSources()
	}
	for _, source := range asked {
		q.Sources = append(q.Sources, ip(source))
	}
	s.history = append(s.history, fmt.Sprintf("%+v", q))
	i := s.rand.Intn(2)
	s.linux.links()[i].send(q.Frame())
	s.sandbox.links()[i].send(q.Frame())
	s.compareRecords(asked)
}

// byTheRFC corrects Linux's answer to a Query for sources. Allowance, RFC 3810 §6.3:
// in EXCLUDE(A), Linux answers a Query for B with IS_EX(A), where the RFC has IS_IN(B-A).
func byTheRFC(record string, asked []string) string {
	words := strings.Fields(record)
	if len(asked) == 0 || words[0] != "IS_EX" {
		return record
	}
	wanted := slices.DeleteFunc(slices.Clone(asked), func(source string) bool { return slices.Contains(words[2:], source) })
	return strings.Join(append([]string{"IS_IN", words[1]}, wanted...), " ")
}

// compareRecords waits until both sides have sent the same records, each as often, and
// are quiet. The sandbox takes up to a second to repeat a change.
func (s *script) compareRecords(asked []string) {
	linux, sandbox := map[string]int{}, map[string]int{}
	for start, last := time.Now(), time.Now(); time.Since(last) < scriptQuiet || !maps.Equal(linux, sandbox); {
		time.Sleep(queryDelay)
		for i, l := range s.linux.links() {
			for _, record := range l.records() {
				linux[l.name+" "+byTheRFC(record, asked)]++
				last = time.Now()
			}
			for _, record := range s.sandbox.links()[i].records() {
				sandbox[l.name+" "+record]++
				last = time.Now()
			}
		}
		if time.Since(start) > patience {
			s.failf("Linux sent %v, and the sandbox %v", linux, sandbox)
		}
	}
	s.records += len(linux)
	s.history = append(s.history, fmt.Sprint("    ", linux))
}

// compareDatagrams compares what each socket gets of a probe on one link.
func (s *script) compareDatagrams(link int) {
	s.linux.links()[link].probe()
	s.sandbox.links()[link].probe()
	for _, socket := range scriptSockets {
		linux, sandbox := strings.Fields(s.linux.do("read %s", socket)), strings.Fields(s.sandbox.do("read %s", socket))
		for _, g := range groups {
			// Allowance, RFC 3810 §4.1: Linux applies a socket's latest filter for a group on every link.
			if s.filter(s.linux, socket, s.linux.links()[1-link].String(), g) != "" {
				toGroup := func(text string) bool { return strings.HasSuffix(text, ">"+g) }
				linux, sandbox = slices.DeleteFunc(linux, toGroup), slices.DeleteFunc(sandbox, toGroup)
			}
		}
		if !slices.Equal(linux, sandbox) {
			s.failf("%s got %v on Linux, and %v in the sandbox", socket, linux, sandbox)
		}
		s.datagrams += len(linux)
	}
}

func TestLinuxAndTheSandboxDoTheSame(t *testing.T) {
	begin(t)
	for seed := range *scripts {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			s := &script{T: t, rand: rand.New(rand.NewSource(int64(seed))), linux: onLinux(t), sandbox: inSandbox(t)}
			time.Sleep(1500 * time.Millisecond) // Both announce themselves as their links come up.
			for _, socket := range scriptSockets {
				s.open(socket)
			}
			s.both("open marker unbound")
			for range scriptSteps {
				[]func(){s.query, s.send, s.call, s.call, s.call, s.call}[s.rand.Intn(6)]()
			}
			t.Logf("they agree on %d records, %d refusals and %d datagrams", s.records, s.refusals, s.datagrams)
			if min(s.records, s.refusals, s.datagrams) < 5 {
				t.Error("the script did too little")
			}
		})
	}
}
