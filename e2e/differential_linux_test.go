package e2e

import (
	"cmp"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

var scripts = flag.Int("scripts", 8, "how many seeded scripts to play on Linux and on tapmld")

const (
	scriptSteps = 60
	markerGroup = "ff05::ffff" // every socket joins it, to learn where a probe ends

	// Both sides repeat changes and answer Queries within scriptDelay.
	scriptDelay = 10 * time.Millisecond
	scriptQuiet = 120 * time.Millisecond
)

var scriptGroups, scriptSources = []string{asmGroup, group}, []string{a, b, c}

// twin is the same socket on both sides.
type twin struct {
	kernel kernelSocket
	ours   *mldproto.Conn
}

// trial is a kernel host and a tapmld host that are told to do the same.
type trial struct {
	*testing.T
	rand    *rand.Rand
	host    *stack.Host
	sockets []twin
	wires   [2]wire // the kernel's, then ours
	v1      bool
	history []string
}

func newTrial(t *testing.T, seed int) *trial {
	n := newNode(t)
	kernel := n.another()
	n.do(func() error { return cmp.Or(kernel.AddVeth("peer", "eth0"), lab.SetUp("peer", true)) })
	kernel.do(func() error {
		return cmp.Or(lab.Sysctl("eth0", "mldv2_unsolicited_report_interval", "10"), lab.Sysctl("eth0", "mldv1_unsolicited_report_interval", "10"),
			lab.Configure("eth0", hostLocal), lab.AwaitRunning("eth0"))
	})
	n.do(func() error { return lab.AwaitRunning("peer") })
	host, err := stack.New(n.openTAP("tap0"), stack.Options{
		Addresses: []netip.Prefix{netip.PrefixFrom(ip(hostLocal), 64)},
		SkipDAD:   true,
		MLD:       mldproto.Options{UnsolicitedReportInterval: scriptDelay, Logger: slog.New(slog.NewTextHandler(io.Discard, nil))},
	})
	must(t, err)
	t.Cleanup(host.Close)

	tr := &trial{T: t, rand: rand.New(rand.NewSource(int64(seed))), host: host, wires: [2]wire{n.sniff("peer"), n.sniff("tap0")}}
	for range 3 {
		k := kernel.kernelSocket("::", lab.Port,
			func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) },
			// RFC 3810 §4.2 has a socket receive only what it joined. Linux needs telling.
			func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL, 0) })
		ours, err := host.ListenUDP(lab.Port)
		must(t, err)
		must(t, cmp.Or(k.JoinGroup(k.link, udpAddr(markerGroup)), ours.JoinGroup(stack.NIC, ip(markerGroup))))
		tr.sockets = append(tr.sockets, twin{k, ours})
	}
	time.Sleep(1500 * time.Millisecond) // Both announce themselves as their links come up.
	tr.wires[0].Take()
	tr.wires[1].Take()
	return tr
}

func (tr *trial) failf(format string, args ...any) {
	tr.Helper()
	tr.Fatalf("%s\nafter:\n%s", fmt.Sprintf(format, args...), strings.Join(tr.history, "\n"))
}

func (tr *trial) pick(from []string) string { return from[tr.rand.Intn(len(from))] }

func (tr *trial) someSources() (list []netip.Addr) {
	for _, source := range scriptSources {
		if tr.rand.Intn(2) == 0 {
			list = append(list, ip(source))
		}
	}
	return list
}

// errnos are what RFC 3678 §4.1.3 and Linux return for our errors.
var errnos = map[error]unix.Errno{
	mldproto.ErrAlreadyJoined:   unix.EADDRINUSE,
	mldproto.ErrDuplicateSource: unix.EADDRNOTAVAIL,
	mldproto.ErrNoSuchSource:    unix.EADDRNOTAVAIL,
	mldproto.ErrWrongMode:       unix.EINVAL,
	mldproto.ErrNotJoined:       unix.EINVAL, // but EADDRNOTAVAIL from leaving a group
}

// call makes a random socket call on both sides, and compares the errors.
func (tr *trial) call() {
	i, g, source := tr.rand.Intn(len(tr.sockets)), tr.pick(scriptGroups), tr.pick(scriptSources)
	k, ours := tr.sockets[i].kernel, tr.sockets[i].ours
	before, err := ours.Filter(stack.NIC, ip(g))
	must(tr.T, err)
	joined, anySource := before.String() != "INCLUDE{}", before.String() == "EXCLUDE{}"

	var kernelErr, ourErr error
	name := tr.pick([]string{"join", "leave", "join source", "join source", "leave source", "block", "block", "unblock", "set", "set"})
	if anySource && strings.HasSuffix(name, "source") {
		return // Allowance, RFC 3678 §4.1.3: Linux switches the mode where the RFC has EINVAL.
	}
	switch name {
	case "join":
		kernelErr, ourErr = k.JoinGroup(k.link, udpAddr(g)), ours.JoinGroup(stack.NIC, ip(g))
	case "leave":
		kernelErr, ourErr = k.LeaveGroup(k.link, udpAddr(g)), ours.LeaveGroup(stack.NIC, ip(g))
	case "block":
		kernelErr, ourErr = k.ExcludeSourceSpecificGroup(k.link, udpAddr(g), udpAddr(source)), ours.ExcludeSourceSpecificGroup(stack.NIC, ip(g), ip(source))
	case "unblock":
		kernelErr, ourErr = k.IncludeSourceSpecificGroup(k.link, udpAddr(g), udpAddr(source)), ours.IncludeSourceSpecificGroup(stack.NIC, ip(g), ip(source))
	case "set":
		if !joined {
			return // Allowance, RFC 3678 §5.2: Linux sets a whole filter only on a joined group.
		}
		f := mldproto.Filter{Mode: mldproto.Mode(tr.rand.Intn(2)), Sources: tr.someSources()}
		source, kernelErr, ourErr = f.String(), k.setFilter(ip(g), f), ours.SetFilter(stack.NIC, ip(g), f)
	case "join source":
		kernelErr, ourErr = k.JoinSourceSpecificGroup(k.link, udpAddr(g), udpAddr(source)), ours.JoinSourceSpecificGroup(stack.NIC, ip(g), ip(source))
	case "leave source":
		kernelErr, ourErr = k.LeaveSourceSpecificGroup(k.link, udpAddr(g), udpAddr(source)), ours.LeaveSourceSpecificGroup(stack.NIC, ip(g), ip(source))
	}
	tr.history = append(tr.history, fmt.Sprintf("socket %d, %v: %s %s %s: %v", i, before, name, g, source, ourErr))
	tr.compareErrors(name, kernelErr, ourErr)
	tr.compareWires(func(item string) string { return item })
}

func (tr *trial) compareErrors(call string, kernelErr, ourErr error) {
	var want error
	for sentinel, errno := range errnos {
		if errors.Is(ourErr, sentinel) {
			want = errno
		}
	}
	if call == "leave" && errors.Is(ourErr, mldproto.ErrNotJoined) {
		want = unix.EADDRNOTAVAIL
	}
	if !errors.Is(kernelErr, want) || (want == nil) != (ourErr == nil) {
		tr.failf("Linux returns %v, and we %v", kernelErr, ourErr)
	}
}

// setFilter is setsourcefilter(3).
func (s kernelSocket) setFilter(g netip.Addr, f mldproto.Filter) error {
	storage := func(a netip.Addr) []byte {
		b := binary.NativeEndian.AppendUint16(nil, unix.AF_INET6)
		return slices.Concat(b, make([]byte, 6), a.AsSlice(), make([]byte, 104))
	}
	mode := map[mldproto.Mode]uint32{mldproto.ModeInclude: unix.MCAST_INCLUDE, mldproto.ModeExclude: unix.MCAST_EXCLUDE}[f.Mode]
	option := slices.Concat(binary.NativeEndian.AppendUint32(nil, uint32(s.link.Index)), make([]byte, strconv.IntSize/8-4), storage(g))
	option = binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(option, mode), uint32(len(f.Sources)))
	for _, source := range f.Sources {
		option = append(option, storage(source)...)
	}
	raw, err := s.udp.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.MCAST_MSFILTER, string(option))
	})
}

// query sends both sides a random Query.
func (tr *trial) query() {
	q := lab.Query{From: ip("fe80::1"), MaxDelay: scriptDelay, V1: tr.v1}
	if tr.rand.Intn(3) > 0 {
		q.Group = ip(tr.pick(scriptGroups))
	}
	if q.Group.IsValid() && !tr.v1 {
		q.Sources = tr.someSources()
	}
	tr.ask(q)
}

func (tr *trial) ask(q lab.Query) {
	tr.history = append(tr.history, fmt.Sprintf("%+v", q))
	tr.wires[0].send(q.Frame())
	tr.wires[1].send(q.Frame())
	tr.compareWires(func(item string) string {
		words := strings.Fields(item)
		if len(q.Sources) == 0 || words[0] != "IS_EX" {
			return item
		}
		// Allowance, RFC 3810 §6.3: in EXCLUDE(A), Linux answers a Query for B with
		// IS_EX(A). The RFC has IS_IN(B-A).
		return describe("IS_IN "+words[1], slices.DeleteFunc(slices.Clone(q.Sources), func(s netip.Addr) bool { return slices.Contains(words[2:], s.String()) }))
	})
}

// compareWires waits until both sides are quiet and have sent the same set of
// records, once allow has been applied to the kernel's.
func (tr *trial) compareWires(allow func(item string) string) {
	seen := [2]map[string]bool{{}, {}}
	for start, last := time.Now(), time.Now(); time.Since(last) < scriptQuiet || !maps.Equal(seen[0], seen[1]); time.Sleep(scriptDelay) {
		for _, item := range tr.wires[0].items() {
			seen[0][allow(item)], last = true, time.Now()
		}
		for _, item := range tr.wires[1].items() {
			seen[1][item], last = true, time.Now()
		}
		if time.Since(start) > 3*time.Second {
			tr.failf("Linux sent %q, and we %q", slices.Sorted(maps.Keys(seen[0])), slices.Sorted(maps.Keys(seen[1])))
		}
	}
	tr.history = append(tr.history, fmt.Sprintf("    %q", slices.Sorted(maps.Keys(seen[1]))))
}

// probe sends every source to every group, and compares what each socket gets.
func (tr *trial) probe() {
	for _, w := range tr.wires {
		for _, g := range scriptGroups {
			for _, source := range scriptSources {
				w.send(lab.Datagram(ip(source), ip(g), []byte(source+">"+g)))
			}
		}
		w.send(lab.Datagram(ip(a), ip(markerGroup), []byte("end")))
	}
	for i, s := range tr.sockets {
		if kernel, ours := tr.readProbe(s.kernel.udp), tr.readProbe(s.ours); !slices.Equal(kernel, ours) {
			tr.failf("socket %d got %v on Linux, and %v on tapmld", i, kernel, ours)
		}
	}
}

func (tr *trial) readProbe(conn net.PacketConn) (payloads []string) {
	must(tr.T, conn.SetReadDeadline(time.Now().Add(patience)))
	for payload := make([]byte, 100); ; {
		n, _, err := conn.ReadFrom(payload)
		must(tr.T, err)
		if string(payload[:n]) == "end" {
			return payloads
		}
		payloads = append(payloads, string(payload[:n]))
	}
}

func TestLinuxAndTapmldDoTheSame(t *testing.T) {
	t.Parallel()
	for seed := range *scripts {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			tr := newTrial(t, seed)
			for step := range scriptSteps {
				switch {
				case step == scriptSteps*2/3 && seed%2 == 1:
					// Allowance, RFC 9777 §8.2.1: Linux falls back at any MLDv1 Query, so the
					// first is a General one.
					tr.v1 = true
					tr.ask(lab.Query{From: ip("fe80::1"), MaxDelay: scriptDelay, V1: true})
				case tr.rand.Intn(3) == 0:
					tr.query()
				default:
					tr.call()
					tr.probe()
				}
			}
			if c := tr.host.MLD().Counters(); c.ReportsSent < 20 || c.QueriesReceived == 0 {
				t.Errorf("the script did too little: %+v", c)
			}
		})
	}
}
