package sandbox

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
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
	if h.state == "" {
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
		h.awaitRecords(joins...)
		_, err := h.exit()
		must(h.T, err)
		h.awaitRecords(leaves...)
	})
}

func TestAGuestSendsToAGroupWithNoRouteOrInterfaceNamed(t *testing.T) {
	onBoth(t, func(h *host) {
		h.open("s", "udp")
		h.do("join-source s 0 %s %s", group, hostGlobal)
		sent := h.capture()
		h.do("send s %s looped", group)
		h.do("%s", set("s", unix.IPV6_MULTICAST_HOPS, hexInt(9)))
		h.do("%s", set("s", unix.IPV6_MULTICAST_LOOP, hexInt(0)))
		h.do("send s %s far", group)
		for _, want := range []string{hostGlobal + " 1 looped", hostGlobal + " 9 far"} {
			if got := sent(); got != want {
				h.Errorf("the source, hop limit and text are %q, want %q", got, want)
			}
		}
		h.probe()
		h.want("ok looped", "read s")
	})
}

// capture returns a function that describes the next UDP datagram on the link.
func (h *host) capture() func() string {
	var tap *os.File
	must(h.T, h.outside.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(binary.NativeEndian.Uint16([]byte{0x86, 0xdd})))
		tap = os.NewFile(uintptr(fd), "capture")
		return err
	}))
	h.Cleanup(func() { _ = tap.Close() })
	must(h.T, tap.SetReadDeadline(time.Now().Add(patience)))
	return func() string {
		for data := make([]byte, 1500); ; {
			n, err := tap.Read(data)
			must(h.T, err)
			packet := gopacket.NewPacket(data[:n], layers.LayerTypeIPv6, gopacket.Default)
			if header, ok := packet.NetworkLayer().(*layers.IPv6); ok && header.NextHeader == layers.IPProtocolUDP {
				return fmt.Sprintf("%v %d %s", header.SrcIP, header.HopLimit, packet.TransportLayer().LayerPayload())
			}
		}
	}
}

func TestARawSocketJoinsAndLeavesButIsNotFiltered(t *testing.T) {
	onBoth(t, func(h *host) {
		h.open("r", "raw")
		h.open("s", "udp")
		h.do("join-source r <eth0> %s %s", group, a)
		h.awaitRecords("ALLOW " + group + " " + a)
		h.do("join-source s <eth0> %s %s", group, b)
		h.probe()
		h.want("ok "+h.byKernel(from(group, a, b, c), from(asmGroup, a, b, c)+" "+from(group, a, b)), "read r")
		h.do("close r")
		h.awaitRecords("BLOCK " + group + " " + a)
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

		h.probe()
		h.want("ok "+from(group, a, b), "read s")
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
	h.send(lab.Query{From: ip("fe80::1"), MaxDelay: queryDelay, V1: true}.Frame())
	h.awaitRecords("Report1 " + asmGroup)
	for start := time.Now(); !strings.Contains(h.log(), "MLD: "); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("no warning in:\n%s", h.log())
		}
	}
}

func TestACheckpointIsRefusedAndTheGuestGoesOn(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.open("s", "udp")
	h.do("join-source s <eth0> %s %s", group, a)
	out, err := h.runsc("checkpoint", "--image-path", t.TempDir()).CombinedOutput()
	if err == nil || !strings.Contains(string(out), "checkpoint not supported: this runsc is built with tapmld") {
		t.Errorf("error %v, and output %q", err, out)
	}
	h.probe()
	h.want("ok "+from(group, a), "read s")
}
