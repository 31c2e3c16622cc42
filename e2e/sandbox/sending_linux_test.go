package sandbox

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// sendings returns, for every way to set a socket up, the commands that do so and then
// send with every kind of IPV6_PKTINFO.
func sendings(binds ...string) (all [][]string) {
	options := []string{
		set("s", unix.IPV6_MULTICAST_IF, hexInt(0)), set("s", unix.IPV6_MULTICAST_IF, "<eth0>"), set("s", unix.IPV6_MULTICAST_IF, "<eth1>"),
		set("s", unix.IPV6_PKTINFO, mreq("<eth1>", global0)),
	}
	destinations := []string{"ff02::9", "ff02::9%<eth0>", "ff02::9%<eth1>", "ff12::9%<eth1>", "ff01::9%<eth1>", "ff02::9%99", "ff05::9", "ff05::9%<eth1>"}
	infos := []string{"", "0 ::", "<eth0> ::", "<eth1> ::", "99 ::", "0 " + global1, "<eth1> " + global0, "<eth1> " + global1,
		"<eth1> " + local1, "<eth0> " + local1, "0 " + local1, "0 " + a, "<eth1> ff05::9", "0 ::ffff:192.0.2.1"}
	for _, bind := range binds {
		for _, option := range options {
			for _, to := range destinations {
				commands := []string{"open s unbound", "bind s " + bind, option}
				for i, info := range infos {
					commands = append(commands, fmt.Sprintf("send s %s %d %s", to, i, info))
				}
				all = append(all, append(commands, "close s"))
			}
		}
	}
	return all
}

// connected returns the same commands for a socket that connects to its destination.
func connected(commands []string) []string {
	to := strings.Fields(commands[3])[2]
	commands = slices.Insert(slices.Clone(commands), 3, "connect s "+to)
	for i := range commands {
		commands[i] = strings.Replace(commands[i], "send s "+to, "send s peer", 1)
	}
	return commands
}

func TestADatagramToAGroupLeavesAsOnLinux(t *testing.T) {
	begin(t)
	linux, sandbox := onLinux(t), inSandbox(t)
	play := func(h *host, commands []string) (results []string) {
		for _, command := range commands {
			results = append(results, command+": "+h.ask("%s", command))
		}
		return append(results, h.sent()...)
	}
	scripts := append([][]string{{"open marker unbound"}}, sendings("::", global0, global1, local1+"%<eth1>", "ff05::9", "ff02::9", "ff02::9%<eth1>")...)
	for _, commands := range sendings("::", global1, local1+"%<eth1>", "ff05::9", "ff02::9%<eth1>") {
		scripts = append(scripts, connected(commands))
	}
	datagrams, bad := 0, 0
	for _, commands := range scripts {
		want, got := play(linux, commands), play(sandbox, commands)
		if !slices.Equal(got, want) {
			t.Errorf("after %q\nonly on Linux: %q\nonly in the sandbox: %q", commands[1:4], without(want, got), without(got, want))
			if bad++; bad == 10 {
				return
			}
		}
		datagrams += len(want) - len(commands)
	}
	if t.Logf("they agree on %d sockets and %d datagrams", len(scripts), datagrams); datagrams < len(scripts) {
		t.Error("too little was sent")
	}
}

func without(all, some []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(text string) bool { return slices.Contains(some, text) })
}

func TestAHopLimitOfZeroKeepsADatagramOnTheMachine(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("open marker unbound")
		h.do("open s udp")
		h.do("join s <eth0> %s", asmGroup)
		h.do("%s", set("s", unix.IPV6_MULTICAST_HOPS, hexInt(0)))
		h.do("send s %s joined", asmGroup)
		h.want("ok joined "+global0, "receive s")
		equal(h.T, h.sent())

		h.do("send s %s other", group) // Linux stops only what it loops back.
		equal(h.T, []string{strings.Join(h.sent(), "")}, h.byKernel("other on eth0 from "+global0+" to "+group+" hops 0", ""))
	})
}

func TestARawSocketHeedsTheScopeToo(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("open marker unbound")
		h.do("open r raw")
		h.do("send r ff02::9%%<eth1> 12345678first") // The text begins with its UDP header.
		h.do("connect r ff02::9%%<eth1>")
		h.do("send r peer 12345678second 0 %s", global0)
		equal(h.T, h.sent(), "first on eth1 from "+local1+" to ff02::9 hops 1", "second on eth1 from "+global0+" to ff02::9 hops 1")
	})
}

func TestADatagramToAnIPv4GroupLeavesOnTheLinkThatItNames(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("run ip address add 192.0.2.2/24 dev eth0")
		h.do("run ip address add 198.51.100.2/24 dev eth1")
		h.do("run ip route add default via 192.0.2.1 dev eth0")
		h.do("open marker unbound")
		h.do("open s udp4")
		h.do("send s 239.0.0.9 routed 0 0.0.0.0")
		h.do("send s 239.0.0.9 loopback 1 0.0.0.0")
		h.do("send s 239.0.0.9 named <eth1> 0.0.0.0")
		h.want("ENODEV", "send s 239.0.0.9 nowhere 99 0.0.0.0")
		equal(h.T, h.sent(), "routed on eth0 from 192.0.2.2 to 239.0.0.9", "named on eth1 from 198.51.100.2 to 239.0.0.9")
	})
}

func TestASocketBoundToAGroupOnOneLinkHearsNoOther(t *testing.T) {
	onBoth(t, func(h *host) {
		h.open("all", "udp")
		h.do("open s unbound")
		h.do("bind s ff02::9%%<eth1>")
		for _, l := range h.links() {
			h.do("join s %v ff02::9", l)
			h.do("send all ff02::9%%%v %s", l, l.name)
			h.want("ok "+l.name+" "+l.local, "receive all")
		}
		h.want("ok eth1 "+local1, "receive s")
	})
}

func TestABindToAGroupCanFail(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("open s unbound")
		h.want("ENODEV", "bind s ff02::9%%99")
		h.do("open bound udp")
		h.want("EINVAL", "bind bound ff02::9%%<eth1>")
		h.want("ok", "%s", set("bound", unix.IPV6_MULTICAST_IF, "<eth0>")) // It is not tied to eth1.
	})
}

func TestALinkDoesNotKeepTheAddressThatItSentFrom(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("open s udp")
		h.do("send s ff02::9%%<eth0> text 0 %s", global1)
		h.do("run ip address delete %s/64 dev eth1", global1)
		h.want("EINVAL", "send s ff02::9%%<eth0> text 0 %s", global1)
	})
}

func TestAServerAnswersFromTheAddressThatWasAsked(t *testing.T) {
	onBoth(t, func(h *host) {
		h.do("open server udp")
		h.do("%s", set("server", unix.IPV6_RECVPKTINFO, hexInt(1)))
		h.do("open client unbound")
		for _, to := range []string{"::1", global0, global1, local1 + "%<eth1>", "::ffff:127.0.0.1"} {
			h.do("send client %s hello", to)
			h.do("echo server")
			address, _, _ := strings.Cut(to, "%")
			h.want("ok hello "+address, "receive client")
		}
	})
}

func TestUnicastToALinkLocalAddressNeverLeavesOnAnotherLink(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("open s unbound")
	h.want("ENETUNREACH", "send s fe80::1%%<eth1> astray 0 %s", global0)
}
