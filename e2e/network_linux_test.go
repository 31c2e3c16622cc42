package e2e

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const (
	group     = "ff3e::1234"
	asmGroup  = "ff05::7"
	a, b, c   = "2001:db8::a", "2001:db8::b", "2001:db8::c"
	hostLocal = "fe80::2"

	// patience is how long a test waits for what must happen.
	patience = 20 * time.Second
)

func ip(text string) netip.Addr { return netip.MustParseAddr(text) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// await polls until get returns want.
func await[T comparable](t *testing.T, what string, want T, get func() T) {
	t.Helper()
	awaitWithin(t, patience, what, want, get)
}

func awaitWithin[T comparable](t *testing.T, limit time.Duration, what string, want T, get func() T) {
	t.Helper()
	for deadline := time.Now().Add(limit); ; time.Sleep(20 * time.Millisecond) {
		if got := get(); got == want {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("%s: got %v, want %v", what, got, want)
		}
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// node is a namespace in which the kernel speaks IPv6 only on the links that a
// test configures.
type node struct {
	*testing.T
	*lab.Namespace
}

// newNode starts a test, which runs beside the others.
func newNode(t *testing.T) node {
	t.Helper()
	require(t, unavailable)
	t.Parallel()
	return node{T: t}.another()
}

func (n node) another() node {
	n.Helper()
	ns, err := lab.NewNamespace()
	must(n.T, err)
	n.Cleanup(ns.Close)
	n.Namespace = ns
	n.do(func() error { return lab.Sysctl("default", "disable_ipv6", "1") })
	return n
}

func (n node) do(f func() error) {
	n.Helper()
	must(n.T, n.Do(f))
}

// hide gives the node mounts of its own, in which dir is empty.
func (n node) hide(dir string) {
	n.Helper()
	n.do(func() error { return unix.Unshare(unix.CLONE_NEWNS) })
	n.do(func() error { return unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "") })
	n.do(func() error { return unix.Mount("none", dir, "tmpfs", 0, "") })
}

// The timers of the bridge in these tests.
const (
	queryInterval      = time.Second
	responseInterval   = 300 * time.Millisecond
	membershipInterval = 3 * time.Second
)

// newSwitch starts a test with a snooping bridge at fe80::5, and a port tap0.
func newSwitch(t *testing.T, mldVersion uint8) node {
	t.Helper()
	n := newNode(t)
	n.do(func() error {
		return cmp.Or(lab.AddBridge("fe80::5",
			lab.Flag(nl.IFLA_BR_MCAST_MLD_VERSION, mldVersion),
			lab.Interval(nl.IFLA_BR_MCAST_QUERY_INTVL, queryInterval),
			lab.Interval(nl.IFLA_BR_MCAST_STARTUP_QUERY_INTVL, queryInterval),
			lab.Interval(nl.IFLA_BR_MCAST_QUERY_RESPONSE_INTVL, responseInterval),
			lab.Interval(nl.IFLA_BR_MCAST_LAST_MEMBER_INTVL, responseInterval),
			lab.Interval(nl.IFLA_BR_MCAST_MEMBERSHIP_INTVL, membershipInterval),
			lab.Interval(nl.IFLA_BR_MCAST_QUERIER_INTVL, membershipInterval),
		), lab.AddTAP("tap0"), lab.AddPort("tap0"))
	})
	return n
}

func (n node) setBridge(option int, value uint8) {
	n.Helper()
	n.do(func() error { return lab.SetBridge(lab.Flag(option, value)) })
}

// startQuerier waits out the time in which a new querier still floods.
func (n node) startQuerier() {
	n.Helper()
	n.setBridge(nl.IFLA_BR_MCAST_QUERIER, 1)
	time.Sleep(2 * responseInterval)
}

// addKernelHost joins another namespace to the bridge, by its link eth0.
func (n node) addKernelHost(port string, addresses ...string) node {
	n.Helper()
	host := n.another()
	n.do(func() error { return cmp.Or(host.AddVeth(port, "eth0"), lab.AddPort(port)) })
	host.do(func() error { return cmp.Or(lab.Configure("eth0", addresses...), lab.AwaitRunning("eth0")) })
	n.do(func() error { return lab.AwaitRunning(port) })
	return host
}

// describe writes a filter as the tests do: "include 2001:db8::a".
func describe[T fmt.Stringer](mode string, sources []T) string {
	for _, source := range sources {
		mode += " " + source.String()
	}
	return mode
}

// learnt returns what the bridge holds for a group on tap0, or "".
func (n node) learnt(group string) func() string {
	return func() (text string) {
		n.do(func() error {
			database, err := lab.Database("tap0")
			if m, ok := database[ip(group)]; ok {
				text = describe(map[bool]string{false: "include", true: "exclude"}[m.Exclude], m.Sources)
			}
			return err
		})
		return text
	}
}

// wire is a lab.Wire for a test.
type wire struct {
	*testing.T
	*lab.Wire
}

func (n node) sniff(link string) wire {
	n.Helper()
	w := wire{T: n.T}
	n.do(func() (err error) {
		w.Wire, err = lab.Sniff(link)
		return err
	})
	n.Cleanup(func() { _ = w.Close() })
	return w
}

func (w wire) send(frame []byte) {
	w.Helper()
	_, err := w.Write(frame)
	must(w.T, err)
}

// items returns what has come from the host since the last call.
func (w wire) items() (items []string) {
	for _, m := range w.Take() {
		if m.From == ip(hostLocal) {
			items = append(items, m.Items...)
		}
	}
	return items
}

// awaitItems waits until all of want has come from the host, and returns all
// that has.
func (w wire) awaitItems(limit time.Duration, want ...string) (seen []string) {
	w.Helper()
	awaitWithin(w.T, limit, "still missing on the wire", "", func() string {
		seen = append(seen, w.items()...)
		missing := slices.Clone(want)
		for _, item := range seen {
			if i := slices.Index(missing, item); i >= 0 {
				missing = slices.Delete(missing, i, i+1)
			}
		}
		return strings.Join(missing, ", ")
	})
	return seen
}
