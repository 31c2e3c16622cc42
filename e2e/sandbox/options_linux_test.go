package sandbox

import (
	"fmt"
	"math"
	"testing"

	"golang.org/x/sys/unix"
)

// sameAnswers plays commands on a new socket "s" of each kind, on both sides.
func sameAnswers(t *testing.T, commands []string, kinds ...string) {
	t.Helper()
	begin(t)
	linux, sandbox := onLinux(t), inSandbox(t)
	for _, kind := range kinds {
		for _, command := range append([]string{"open s " + kind}, commands...) {
			if want, got := linux.ask("%s", command), sandbox.ask("%s", command); got != want {
				t.Fatalf("%s, %.300s: Linux answers %.300s, and the sandbox %.300s", kind, abridge(command), abridge(want), abridge(got))
			}
		}
	}
}

func TestBuffersOfAnyLengthGetLinuxsAnswer(t *testing.T) {
	var commands []string
	leave := set("s", unix.MCAST_LEAVE_GROUP, groupRequest("<eth0>", group))
	for _, o := range []struct {
		option int
		value  string
	}{
		{unix.IPV6_MULTICAST_ALL, hexInt(0)},
		{unix.IPV6_MULTICAST_LOOP, hexInt(0)},
		{unix.IPV6_MULTICAST_HOPS, hexInt(7)},
		{unix.IPV6_MULTICAST_IF, hexInt(1)},
		{unix.IPV6_PKTINFO, mreq("<eth0>", global0)},
		{unix.IPV6_ADD_MEMBERSHIP, mreq("<eth0>", group)},
		{unix.IPV6_DROP_MEMBERSHIP, mreq("<eth0>", group)},
		{unix.MCAST_JOIN_GROUP, groupRequest("<eth0>", group)},
		{unix.MCAST_LEAVE_GROUP, groupRequest("<eth0>", group)},
		{unix.MCAST_JOIN_SOURCE_GROUP, groupRequest("<eth0>", group, b)},
		{unix.MCAST_LEAVE_SOURCE_GROUP, groupRequest("<eth0>", group, a)},
		{unix.MCAST_BLOCK_SOURCE, groupRequest("<eth0>", group, b)},
		{unix.MCAST_UNBLOCK_SOURCE, groupRequest("<eth0>", group, a)},
		{unix.MCAST_MSFILTER, groupFilter("<eth0>", group, unix.MCAST_INCLUDE, 2, b, c)},
	} {
		size := lengthOf(o.value)
		for _, length := range []int{-1, 0, 1, filterSize - 1, filterSize, size - 1, size, size + 1, 8193, 128 << 10, 128<<10 + 1, math.MaxInt32} {
			for mode := range 2 {
				commands = append(commands,
					set("s", unix.MCAST_JOIN_GROUP, groupRequest("<eth0>", group)), setFilter("s", "<eth0>", group, mode, a),
					sockopt("set", "s", o.option, length, o.value), getFilter("s", "<eth0>", group, 4))
				if length >= 0 { // gVisor refuses a negative length for every option.
					commands = append(commands, sockopt("get", "s", o.option, length, o.value))
				}
				commands = append(commands, leave)
			}
		}
	}
	sameAnswers(t, commands, "udp", "raw", "tcp")
}

func TestInconsistentValuesGetLinuxsAnswer(t *testing.T) {
	var commands []string
	for _, option := range []int{unix.IPV6_MULTICAST_ALL, unix.IPV6_MULTICAST_LOOP, unix.IPV6_MULTICAST_HOPS, unix.IPV6_MULTICAST_IF} {
		for _, n := range []int{math.MinInt32, -2, 0, -1, 1, 2, 255, 256} {
			commands = append(commands, sockopt("get", "s", option, 4, ""), set("s", option, hexInt(n)))
		}
	}
	join := set("s", unix.MCAST_JOIN_GROUP, groupRequest("<eth0>", group))
	for _, link := range []string{"<eth0>", hexInt(0), hexInt(99), hexInt(-1)} {
		for _, g := range []string{storages(group), storages(asmGroup), storages(a), storages("::"), storages("::ffff:232.0.0.1"), storageOf(unix.AF_INET, group)} {
			head := link + padding + g
			for option := unix.MCAST_JOIN_GROUP; option < unix.MCAST_MSFILTER; option++ {
				for _, source := range []string{storages(a), storageOf(unix.AF_UNSPEC, a)} {
					commands = append(commands, join, setFilter("s", "<eth0>", group, unix.MCAST_EXCLUDE, b), set("s", option, head+source),
						set("s", unix.MCAST_LEAVE_GROUP, groupRequest("<eth0>", asmGroup)))
				}
			}
			for _, mode := range []int{unix.MCAST_EXCLUDE, unix.MCAST_INCLUDE, 2, -1} {
				for _, count := range []int{0, 1, 2, 3, 64, 65, 1 << 25, -1} {
					value := head + hexInt(mode) + hexInt(count) + storages(a, b)
					commands = append(commands, join, set("s", unix.MCAST_MSFILTER, value), sockopt("get", "s", unix.MCAST_MSFILTER, filterSize, value))
				}
			}
		}
	}
	for n := 63; n <= 65; n++ {
		commands = append(commands, join, setFilter("s", "<eth0>", group, unix.MCAST_INCLUDE, manySources(n)...),
			getFilter("s", "<eth0>", group, 1), getFilter("s", "<eth0>", group, 100),
			set("s", unix.MCAST_JOIN_SOURCE_GROUP, groupRequest("<eth0>", group, a)))
	}
	sameAnswers(t, commands, "udp", "raw", "tcp")
}

func TestAGuestsMembershipsAreBoundedOverAllItsSocketsAndNamespaces(t *testing.T) {
	begin(t)
	h, loopback := inSandbox(t), hexInt(1)
	// A group and its 63 sources are 64 entries. A socket holds 4,096, and a sandbox 65,536.
	for socket := range 16 {
		name := fmt.Sprint("s", socket)
		h.do("unshare")
		h.do("open %s udp", name)
		for i := range 64 {
			g := fmt.Sprintf("ff05::1:%x", i)
			h.do("join %s 1 %s", name, g)
			h.do("%s", setFilter(name, loopback, g, unix.MCAST_INCLUDE, manySources(63)...))
		}
		h.want("ENOMEM", "join %s 1 %s", name, group)
		h.want("ENOBUFS", "join-source %s 1 ff05::1:0 %s", name, a)
	}
	h.do("open last raw")
	h.want("ENOMEM", "join last 1 %s", group)
	h.do("close s0")
	h.want("ok", "join last 1 %s", group)
}
