package sandbox

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// saveAndRestore ends the guest with a checkpoint, and goes on from that.
func (h *host) saveAndRestore() {
	h.Helper()
	image := h.sandbox.checkpoint()
	must(h.T, h.wait())
	h.attach(h.sandbox.restore(image))
}

func TestACheckpointKeepsEverySocketsFilters(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	for _, socket := range []string{"include", "exclude", "all", "none"} {
		h.open(socket, "udp")
	}
	h.do("open raw raw")
	h.do("open marker unbound")
	h.do("join-source include 0 %s %s", group, a)
	h.do("join-source include <eth1> %s %s", group, c)
	h.do("join exclude <eth0> %s", asmGroup)
	h.do("block exclude <eth0> %s %s", asmGroup, b)
	h.do("join-source raw <eth0> %s %s", group, b)
	for _, socket := range []string{"include", "none"} {
		h.do("%s", set(socket, unix.IPV6_MULTICAST_ALL, hexInt(0)))
	}
	h.do("%s", set("none", unix.IPV6_MULTICAST_IF, "<eth1>"))
	h.do("%s", set("all", unix.IPV6_PKTINFO, mreq("<eth1>", "::")))
	h.do("open connected unbound")
	h.do("bind connected %s", global0)
	h.do("connect connected ff02::9%%<eth1>")
	listing := h.do("cat /proc/net/mcfilter6")

	check := func() {
		t.Helper()
		h.eth0.probe()
		h.want("ok "+from(group, a), "read include")
		h.want("ok "+from(asmGroup, a, c)+" "+from(group, a, b), "read exclude")
		h.want("ok "+from(asmGroup, a, c)+" "+from(group, a, b), "read all")
		h.want("ok", "read none")
		h.eth1.probe()
		for _, socket := range []string{"include", "exclude", "all"} {
			h.want("ok "+from(group, c), "read %s", socket)
		}
		h.want("ok", "read none")
		h.want("ok "+listing, "cat /proc/net/mcfilter6")
		h.do("send none ff05::9 first")
		h.do("send all ff05::9 second")
		h.do("send connected peer third")
		h.want(fmt.Sprint("ok ff02::9%", h.eth1.index), "peer connected")
		equal(t, h.sent(), "first on eth1 from "+global1+" to ff05::9 hops 1", "second on eth1 from "+global1+" to ff05::9 hops 1",
			"third on eth1 from "+global0+" to ff02::9 hops 1")
	}
	h.sandbox.checkpoint("--leave-running")
	check()
	for range 2 {
		h.saveAndRestore()
		h.eth0.awaitRecords("ALLOW "+group+" "+a+" "+b, "TO_EX "+asmGroup+" "+b) // Nobody has sent a Query.
		h.eth1.awaitRecords("ALLOW " + group + " " + c)
		check()
	}

	h.do("leave-source include <eth1> %s %s", group, c)
	h.eth1.awaitRecords("BLOCK " + group + " " + c)
	h.do("close raw")
	h.eth0.awaitRecords("BLOCK " + group + " " + b)
}

func TestACheckpointLeavesTheGroupsOnTheOldLink(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("open s udp")
	h.do("join-source s <eth0> %s %s", group, a)
	h.sandbox.checkpoint()
	h.eth0.awaitRecords("BLOCK " + group + " " + a)
}

func TestACheckpointEndsWhileDatagramsPourIn(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("open s udp")
	h.do("join-source s <eth0> %s %s", group, a)
	var pouring sync.WaitGroup
	ctx, stop := context.WithTimeout(context.Background(), 2*patience)
	defer pouring.Wait()
	defer stop()
	pouring.Add(1)
	go func() {
		defer pouring.Done()
		for frame := lab.Datagram(ip(a), ip(group), nil); ctx.Err() == nil; {
			_, _ = h.eth0.mld.Write(frame) // The link may be full, or between sandboxes.
		}
	}()
	for range 8 {
		h.saveAndRestore()
		h.eth0.awaitRecords("ALLOW " + group + " " + a)
	}
}

func TestACheckpointKeepsConnectionsAndQueuedDatagrams(t *testing.T) {
	begin(t)
	for _, network := range []string{"sandbox", "none"} {
		t.Run(network, func(t *testing.T) {
			h := inSandbox(t, "--network="+network)
			for _, command := range []string{
				"open listener tcp", "bind listener ::1", "listen listener", "open client tcp",
				"open server udp", "open connected unbound", "connect connected ::1", "send connected peer queued",
				"open mapped unbound", "connect mapped ::ffff:127.0.0.1", "open later unbound", "open four udp4",
			} {
				h.do("%s", command)
			}
			h.want("EINPROGRESS", "connect client ::1")
			h.do("accept listener accepted")
			h.saveAndRestore()

			h.do("send client peer stream")
			h.want("ok stream", "receive accepted")
			h.want("ok queued ::1", "receive server")
			for send, want := range map[string]string{"connected peer": "::1", "mapped peer": "::ffff:127.0.0.1", "later ::1": "::1"} {
				h.do("send %s hello", send)
				h.do("echo server")
				h.want("ok hello "+want, "receive %s", strings.Fields(send)[0])
			}
			h.do("close server")
			h.do("open server udp")
			h.do("send later ::1 again")
			h.want("ok again ::1", "receive server")
		})
	}
}

func TestASocketBoundToIPv4TakesNoIPv6AfterARestore(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("open six udp")
	h.do("open four unbound")
	h.do("bind four ::ffff:0.0.0.0")
	h.saveAndRestore()
	h.do("send four ::ffff:127.0.0.1 first")
	h.do("send six ::1 second")
	h.want("ok second ::1", "receive six")
}

func TestARestoreDropsOnlyTheGroupsOfALinkThatIsGone(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("run ip link add made type veth peer name other")
	made := h.do("index made")
	h.open("s", "udp")
	h.do("join-source s %s %s %s", made, group, b)
	h.do("join-source s <eth0> %s %s", group, a)
	h.saveAndRestore()
	h.want("EADDRNOTAVAIL", "%s", getFilter("s", hexInt(number(t, made)), group, 1))
	h.eth0.probe()
	h.want("ok "+from(group, a), "read s")
	if !strings.Contains(h.sandbox.log(), "MLD: a socket loses a group") {
		t.Error("the log has no warning")
	}
}

func TestACheckpointKeepsAGuestsTAP(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("tap tap0")
	h.do("run ip address add fe80::4/64 dev tap0")
	h.do("run ip link set tap0 up")
	h.do("put /proc/sys/net/ipv6/conf/all/forwarding 1") // The TAP is then in the routers' groups.
	tap := h.do("index tap0")
	probe := func() {
		for _, frame := range probeFrames() {
			h.do("write tap0 x%x", frame)
		}
	}
	h.do("open s udp")
	h.do("join s %s %s", tap, markerGroup)
	h.do("join-source s %s %s %s", tap, group, a)
	h.do("join s %s %s", tap, asmGroup)
	probe()
	h.want("ok "+from(asmGroup, a, b, c)+" "+from(group, a), "read s")
	listing := func() []string {
		return slices.DeleteFunc(strings.Split(h.do("cat /proc/net/igmp6"), "|"), func(line string) bool { return !strings.Contains(line, "tap0") })
	}
	before := listing()

	h.saveAndRestore()
	equal(t, listing(), before...)
	h.do("leave s %s %s", tap, asmGroup)
	probe()
	h.want("ok "+from(group, a), "read s")
	h.do("join s %s ff05::8", tap)
	h.do("await tap0 x%s x%s", hexAddress("fe80::4"), hexAddress("ff05::8")) // the Report, from the TAP's address
}

// An image of a running sandbox has the bridge too, though gVisor does not restore that.
func TestATAPOnAGuestsBridgeIsRestored(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("tap tap0")
	h.do("run ip link add br0 up type bridge")
	h.do("run ip link set tap0 up master br0")
	h.open("s", "udp")
	h.do("join-source s <eth0> %s %s", group, a)
	image := h.sandbox.checkpoint("--leave-running")
	_, err := h.exit()
	must(t, err)
	h.attach(h.sandbox.restore(image))
	h.do("write tap0 x%x", probeFrames()[0])
	h.eth0.probe()
	h.want("ok "+from(group, a), "read s")
}

func TestAGuestWithItsOwnNamespaceIsRestored(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("unshare")
	h.do("open old udp")
	h.do("join-source old 1 %s %s", group, a)
	h.saveAndRestore()

	// As in stock runsc, the namespace is made anew, and what was in it is cut off.
	h.want("ENODEV", "join old 1 %s", asmGroup)
	h.do("close old")
	h.do("open new udp")
	h.do("join-source new 1 %s %s", group, a)
	h.do("send new ::1 hello")
	h.want("ok hello ::1", "receive new")
}

func TestTheLimitsHoldThroughACheckpoint(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("open s udp")
	for i := range 64 {
		g := fmt.Sprintf("ff05::1:%x", i)
		h.do("join s <eth0> %s", g)
		h.do("%s", setFilter("s", "<eth0>", g, unix.MCAST_INCLUDE, manySources(63)...))
	}
	h.saveAndRestore()
	h.want("ENOMEM", "join s <eth0> %s", group)
	h.want("ok "+groupFilter("<eth0>", "ff05::1:3f", unix.MCAST_INCLUDE, 63, manySources(63)...), "%s", getFilter("s", "<eth0>", "ff05::1:3f", 64))
	h.do("leave s <eth0> ff05::1:0")
	h.want("ok", "join s <eth0> %s", group)
}

func TestASocketThatIsBoundToAGroupAndConnectedIsRestored(t *testing.T) {
	begin(t)
	h := inSandbox(t)
	h.do("open s unbound")
	h.do("open marker unbound")
	h.do("bind s %s", asmGroup)
	h.do("join s <eth0> %s", asmGroup)
	h.do("connect s %s", asmGroup)
	h.saveAndRestore()
	h.do("send s peer still")
	equal(t, h.sent(), "still on eth0 from "+global0+" to "+asmGroup+" hops 1")
}
