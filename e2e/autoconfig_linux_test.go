package e2e

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// embeddedHost is a stack.Host on tap0, at fe80::2 and address a.
type embeddedHost struct {
	*stack.Host
	t   *testing.T
	log text
}

// embedHost calls prepare between opening the TAP and starting the host.
func (n node) embedHost(prepare func() error) *embeddedHost {
	n.Helper()
	h := &embeddedHost{t: n.T}
	n.do(func() error {
		device, err := tapdev.Open("tap0", tapdev.Options{})
		if err != nil {
			return err
		}
		n.Cleanup(device.Close)
		if err := prepare(); err != nil {
			return err
		}
		h.Host, err = stack.New(device, stack.Options{
			Addresses: []netip.Prefix{netip.PrefixFrom(ip(hostLocal), 64), netip.PrefixFrom(ip(a), 64)},
			MLD:       mldproto.Options{Logger: slog.New(slog.NewTextHandler(&h.log, nil))},
		})
		return err
	})
	n.Cleanup(h.Close)
	return h
}

func (n node) embedReadyHost() *embeddedHost {
	n.Helper()
	h := n.embedHost(func() error { return nil })
	must(n.T, h.waitReady())
	return h
}

func (h *embeddedHost) waitReady() error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return h.WaitReady(ctx)
}

// awaitDelivery sends datagrams of a size until the kernel host has read one whole.
func (h *embeddedHost) awaitDelivery(kernel node, to string, size int) {
	h.t.Helper()
	destination := &net.UDPAddr{IP: ip(to).AsSlice(), Port: lab.Port}
	var in *net.UDPConn
	kernel.do(func() (err error) {
		in, err = net.ListenUDP("udp6", destination)
		return err
	})
	defer in.Close()
	out, err := h.ListenUDP(0)
	must(h.t, err)
	defer out.Close()
	await(h.t, "bytes that the kernel read", size, func() int {
		_, _ = out.WriteTo(make([]byte, size), destination) // There may be no route yet.
		must(h.t, in.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
		n, _ := in.Read(make([]byte, 2*size))
		return n
	})
}

// addKernelRouter adds a kernel host that listens to Router Solicitations, and
// returns how many it has had.
func (n node) addKernelRouter(addresses ...string) (router node, solicitations func() int) {
	n.Helper()
	router = n.addKernelHost("port1", addresses...)
	router.do(func() error { return lab.Sysctl("eth0", "forwarding", "1") })
	return router, func() (count int) {
		router.do(func() (err error) {
			count, err = lab.IPv6Counter("Icmp6InRouterSolicits")
			return err
		})
		return count
	}
}

func TestAHostBridgedLateSolicitsAndFindsItsDuplicate(t *testing.T) {
	sw := newSwitch(t, 2)
	_, solicitations := sw.addKernelRouter("fe80::1", a)
	sw.do(func() error { return lab.OnLink("tap0", netlink.LinkSetNoMaster) })
	h, w := sw.embedReadyHost(), sw.sniff("tap0")
	w.send(lab.DefaultRouter{From: ip("fe80::9")}.Frame()) // This ends the first round.
	time.Sleep(2 * time.Second)
	w.send(lab.DefaultRouter{From: ip("fe80::8")}.Frame()) // If it were read late, it would end the second too.
	await(t, "the route", true, func() bool { return strings.Contains(fmt.Sprint(h.Stack().GetRouteTable()), "fe80::8") })
	equal(t, "solicitations before the TAP is bridged", solicitations(), 0)

	sw.do(func() error { return lab.AddPort("tap0") })
	await(t, "solicitations, the second after backing off", 2, solicitations)
	await(t, "a warning", true, func() bool { return strings.Contains(h.log.String(), `this host is using" address=`+a+" ") })
	equal(t, "addresses", fmt.Sprint(h.Addresses()), "["+a+"/64 "+hostLocal+"/64]")
}

func TestAHostWhoseLinkComesUpLateProbesAndSolicits(t *testing.T) {
	sw := newSwitch(t, 2)
	_, solicitations := sw.addKernelRouter("fe80::1", a)
	h := sw.embedHost(func() error { return lab.SetUp("tap0", false) })
	time.Sleep(2 * time.Second)
	equal(t, "addresses in use while the link is down", len(h.Addresses()), 0)

	sw.do(func() error { return lab.SetUp("tap0", true) })
	await(t, "a solicitation has come", true, func() bool { return solicitations() > 0 })
	await(t, "a warning", true, func() bool { return strings.Contains(h.log.String(), "address="+a+" ") })
}

func TestTheAdvertisedMTUGetsPacketsThroughANarrowPort(t *testing.T) {
	sw := newSwitch(t, 2)
	kernel, _ := sw.addKernelRouter("fe80::1", b)
	narrow := func(link netlink.Link) error { return netlink.LinkSetMTU(link, 1280) }
	sw.do(func() error { return lab.OnLink("port1", narrow) })
	kernel.do(func() error { return lab.OnLink("eth0", narrow) })
	h := sw.embedReadyHost()
	w := kernel.sniff("eth0")
	w.send(lab.DefaultRouter{From: ip("fe80::1"), MTU: 1280}.Frame())
	h.awaitDelivery(kernel, b, 1400)

	conn, err := h.ListenUDP(0)
	must(t, err)
	var want []string
	for i := range 200 {
		g := fmt.Sprintf("ff05::1:%x", i+1)
		must(t, conn.JoinGroup(stack.NIC, ip(g)))
		want = append(want, "IS_EX "+g)
	}
	w.send(lab.Query{From: ip("fe80::1"), MaxDelay: 100 * time.Millisecond}.Frame())
	w.awaitItems(patience, want...)
}

func TestTrafficLeavesAPreferredRouterThatIsNotThere(t *testing.T) {
	const far = "2001:db8:f::1"
	sw := newSwitch(t, 2)
	kernel, _ := sw.addKernelRouter("fe80::1", far)
	h := sw.embedReadyHost()
	w := kernel.sniff("eth0")
	w.send(lab.DefaultRouter{From: ip("fe80::9"), Preferred: true}.Frame())
	w.send(lab.DefaultRouter{From: ip("fe80::1")}.Frame())
	await(t, "default routes", 2, func() int { return strings.Count(fmt.Sprint(h.Stack().GetRouteTable()), "::/0 via") })
	h.awaitDelivery(kernel, far, 100)
}

type linkWithSharedMAC struct{ *channel.Endpoint }

func (linkWithSharedMAC) SharesMAC() bool { return true }

func TestTheKernelsAddressIsRefusedOnItsOwnInterface(t *testing.T) {
	newNode(t).do(func() error {
		if err := cmp.Or(lab.AddVeth("eth0", "peer"), lab.Configure("eth0", a)); err != nil {
			return err
		}
		eth0, err := net.InterfaceByName("eth0")
		if err != nil {
			return err
		}
		for address, want := range map[string]error{a: mldproto.ErrBadAddress, b: nil} {
			link := linkWithSharedMAC{channel.New(0, 1500, tcpip.LinkAddress(eth0.HardwareAddr))}
			h, err := stack.New(link, stack.Options{Addresses: []netip.Prefix{netip.PrefixFrom(ip(address), 64)}})
			if err == nil {
				h.Close()
			}
			if !errors.Is(err, want) {
				t.Errorf("%s: error %v, want %v", address, err, want)
			}
		}
		return nil
	})
}
