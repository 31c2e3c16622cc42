package sandbox

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// onBoth runs a test on the kernel, which shows that it asks for what Linux does, and
// in the sandbox.
func onBoth(t *testing.T, test func(*host)) {
	t.Helper()
	begin(t)
	t.Run("Linux", func(t *testing.T) { test(onLinux(t)) })
	t.Run("runsc", func(t *testing.T) { test(inSandbox(t)) })
}

// byKernel returns the first on Linux, and the second in the sandbox.
func (h *host) byKernel(linux, sandbox string) string {
	if h.sandbox == nil {
		return linux
	}
	return sandbox
}

// from lists the datagrams of a probe that these sources send to a group.
func from(group string, sources ...string) string {
	return strings.Join(sources, ">"+group+" ") + ">" + group
}

func TestGroupsAreLeftWhenTheGuestExits(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("open s udp")
		h.do("join-source s <eth0> %s %s", group, a)
		joins, leaves := []string{"ALLOW " + group + " " + a}, []string{"BLOCK " + group + " " + a}
		for i := range 1000 {
			g := fmt.Sprintf("ff05::1:%x", i)
			h.do("join s <eth0> %s", g)
			joins, leaves = append(joins, "TO_EX "+g), append(leaves, "TO_IN "+g)
		}
		h.eth0.awaitRecords(joins...)
		_, err := h.exit()
		must(h.T, err)
		h.eth0.awaitRecords(leaves...)
	})
}

func TestAGuestSendsToAGroupWithNoRouteOrInterfaceNamed(t *testing.T) {
	onBoth(t, func(h *host) {
		h.open("s", "udp")
		h.do("join-source s 0 %s %s", group, global0)
		h.do("open marker unbound")
		h.do("send s %s looped", group)
		h.do("%s", set("s", unix.IPV6_MULTICAST_HOPS, hexInt(9)))
		h.do("%s", set("s", unix.IPV6_MULTICAST_LOOP, hexInt(0)))
		h.do("send s %s far", group)
		equal(h.T, h.sent(), "looped on eth0 from "+global0+" to "+group+" hops 1", "far on eth0 from "+global0+" to "+group+" hops 9")
		h.eth0.probe()
		h.want("ok looped", "read s")
	})
}

func TestARawSocketJoinsAndLeavesButIsNotFiltered(t *testing.T) {
	onBoth(t, func(h *host) {
		h.open("r", "raw")
		h.open("s", "udp")
		h.do("join-source r <eth0> %s %s", group, a)
		h.eth0.awaitRecords("ALLOW " + group + " " + a)
		h.do("join-source s <eth0> %s %s", group, b)
		h.eth0.probe()
		h.want("ok "+h.byKernel(from(group, a, b, c), from(asmGroup, a, b, c)+" "+from(group, a, b)), "read r")
		h.do("close r")
		h.eth0.awaitRecords("BLOCK " + group + " " + a)
	})
}

// TestTheDepartures holds each side to what docs/sandbox.md says of it.
func TestTheDepartures(t *testing.T) {
	onBoth(t, func(h *host) {
		h.open("s", "udp")
		h.do("join s <eth0> %s", group)
		h.want(h.byKernel("ok", "EINVAL"), "join-source s <eth0> %s %s", group, a)
		h.want(h.byKernel("ok", "EINVAL"), "%s", setFilter("s", "<eth0>", group, unix.MCAST_INCLUDE, "::", asmGroup))

		h.do("%s", setFilter("s", "<eth0>", group, unix.MCAST_INCLUDE, b, a, b))
		h.want("ok "+h.byKernel(groupFilter("<eth0>", group, unix.MCAST_INCLUDE, 3, b, a, b), groupFilter("<eth0>", group, unix.MCAST_INCLUDE, 2, a, b)),
			"%s", getFilter("s", "<eth0>", group, 3))

		h.eth0.probe()
		h.want("ok "+from(group, a, b), "read s")
		h.do("join-source s <eth1> %s %s", group, c)
		h.eth0.probe()
		h.want(h.byKernel("ok", "ok "+from(group, a, b)), "read s") // On Linux no source passes both the link's filter and eth1's.

		h.want(h.byKernel("ok", "ENETUNREACH"), "send s %s text <eth0> %s", a, global1)

		if h.sandbox != nil {
			h.do("run ip link add made type veth peer name other")
			h.do("run ip link set made up")
			h.do("run ip address add fe80::4/64 dev made")
			if routes := h.do("run ip -6 route"); !strings.Contains(routes, "ff00::/8 dev eth1") || strings.Contains(routes, "ff00::/8 dev made") {
				h.Errorf("the routes are %q", routes)
			}
		}
	})
}

func TestANewNetworkNamespaceHasTheSameStack(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("unshare")
		h.do("open s udp")
		h.do("join-source s 1 %s %s", group, a)
		h.want("EADDRNOTAVAIL", "join-source s 1 %s %s", group, a)
		h.want("ok "+groupFilter(hexInt(1), group, unix.MCAST_INCLUDE, 1, a), "%s", getFilter("s", hexInt(1), group, 1))
		h.want("ENODEV", "join s 0 %s", asmGroup)
	})
}

func TestAnMLDv1QuerierIsAnsweredAndWarnedOfInTheLog(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("open s udp")
	h.do("join-source s <eth0> %s %s", asmGroup, a)
	h.eth0.send(lab.Query{From: ip("fe80::1"), MaxDelay: queryDelay, V1: true}.Frame())
	h.eth0.awaitRecords("Report1 " + asmGroup)
	for start := time.Now(); !strings.Contains(h.sandbox.log(), "MLD: "); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("no warning in:\n%s", h.sandbox.log())
		}
	}
}
