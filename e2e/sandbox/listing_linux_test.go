package sandbox

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTheLinksHaveTheMulticastFlag(t *testing.T) {
	onBoth(t, func(h *host) {
		h.want("ok "+h.byKernel("lower ", "")+"eth0 eth1", "links") // runsc takes no link that lacks an address.
	})
}

// listed returns the sorted lines of a result that are about the tests' two groups, with
// only the first columns, and a link's name in place of its index.
func (h *host) listed(columns int, command string) (lines []string) {
	for _, line := range strings.Split(h.do("%s", command), "|") {
		if words := strings.Fields(line); strings.Contains(line, hexAddress(group)) || strings.Contains(line, hexAddress(asmGroup)) {
			for _, l := range h.links() {
				if words[0] == fmt.Sprint(l.index) {
					words[0] = l.String()
				}
			}
			lines = append(lines, strings.Join(words[:columns], " "))
		}
	}
	slices.Sort(lines)
	return lines
}

func TestAGuestSeesItsJoins(t *testing.T) {
	onBoth(t, func(h *host) {
		h.want("ok Idx Device                Multicast Address                   Source Address    INC    EXC", "cat /proc/net/mcfilter6")
		h.do("open s udp")
		h.do("open r raw")
		h.do("join-source s <eth0> %s %s", group, a)
		h.do("join-source s <eth0> %s %s", group, b)
		h.do("join-source r 0 %s %s", group, a)
		h.do("join s <eth1> %s", asmGroup)
		h.do("block s <eth1> %s %s", asmGroup, c)

		ssm, asm := "<eth0> eth0 "+hexAddress(group), "<eth1> eth1 "+hexAddress(asmGroup)
		equal(h.T, h.listed(4, "cat /proc/net/igmp6"), ssm+" 2", asm+" 1")
		equal(h.T, h.listed(6, "cat /proc/net/mcfilter6"), ssm+" "+hexAddress(a)+" 2 0", ssm+" "+hexAddress(b)+" 1 0", asm+" "+hexAddress(c)+" 0 1")
		text := h.do("run ip -6 maddr show dev eth0")
		for _, want := range []string{group + " users 2", "ff02::1", "ff02::1:ff00:2( users 2)?"} {
			if !regexp.MustCompile(`inet6 ` + want + `(\||$)`).MatchString(text) {
				h.Errorf("%q is not in %q", want, text)
			}
		}

		h.do("close s")
		equal(h.T, h.listed(4, "cat /proc/net/igmp6"), ssm+" 1")
		equal(h.T, h.listed(6, "cat /proc/net/mcfilter6"), ssm+" "+hexAddress(a)+" 1 0")
	})
}

func TestAListingHasOnlyItsOwnNamespace(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("open first udp")
		h.do("join-source first 1 %s %s", group, a)
		h.do("unshare")
		h.do("open second udp")
		h.do("join-source second 1 %s %s", group, b)
		equal(h.T, h.listed(6, "run cat /proc/net/mcfilter6"), "1 lo "+hexAddress(group)+" "+hexAddress(b)+" 1 0")
	})
}

func TestAListingIsBounded(t *testing.T) {
	begin(t)
	h, loopback := inSandbox(t), hexInt(1)
	for i := range 4200 {
		socket, g := fmt.Sprint("s", i/1000), fmt.Sprintf("ff05::1:%x", i)
		if i%1000 == 0 {
			h.do("open %s udp", socket)
		}
		h.do("join %s 1 %s", socket, g)
		h.do("%s", setFilter(socket, loopback, g, unix.MCAST_INCLUDE, a))
	}
	for file, want := range map[string]int{"igmp6": 4096, "mcfilter6": 1 + 4096} {
		if lines := 1 + strings.Count(h.do("cat /proc/net/%s", file), "|"); lines != want {
			t.Errorf("%s has %d lines, want %d", file, lines, want)
		}
	}
}
