package stack_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack"
)

func TestAHostReachesItsOwnAddresses(t *testing.T) {
	const added, slaac = "2001:db8:2::1", "2001:db8:1::ff:fe00:5" // Neither prefix is on the link.
	for name, capabilities := range map[string]netstack.LinkEndpointCapabilities{
		"Ethernet": netstack.CapabilityResolutionRequired,
		"offload":  netstack.CapabilityResolutionRequired | netstack.CapabilityTXChecksumOffload,
		"tunnel":   0,
	} {
		t.Run(name, func(t *testing.T) {
			link := newTestLink()
			link.LinkEPCapabilities = capabilities
			h := newHost(t, link, stack.Options{Addresses: prefixes(global + "/64"), SkipDAD: true})
			addAddress(t, h, added, netstack.AddressProperties{})
			link.deliver(icmpPacket(routerA, allNodes, advertisement(0, medium, prefixOption("2001:db8:1::", autonomous, 200))))
			await(t, "<nil>", func() string {
				route, err := h.Stack().FindRoute(0, tcpip.Address{}, address(slaac), header.IPv6ProtocolNumber, false)
				if err == nil {
					route.Release()
				}
				return fmt.Sprint(err)
			})
			for i, pair := range [][2]string{{local, local}, {global, global}, {added, added}, {slaac, slaac}, {global, slaac}, {added, global}} {
				from := tcpip.FullAddress{NIC: stack.NIC, Addr: address(pair[0])}
				to := tcpip.FullAddress{NIC: stack.NIC, Addr: address(pair[1]), Port: uint16(5000 + i)}
				sendUDP(t, h, from, to)
				sendTCP(t, h, from, to)
			}
			for _, ip := range link.take() {
				if !header.IsV6MulticastAddress(ip.DestinationAddress()) || solicited(ip) != "" {
					t.Errorf("a packet to %v went onto the link", ip.DestinationAddress())
				}
			}
		})
	}
}

func sendUDP(t *testing.T, h *stack.Host, from, to tcpip.FullAddress) {
	t.Helper()
	in, err := h.ListenUDP(to.Port)
	must(t, err)
	out, err := gonet.DialUDP(h.Stack(), &from, &to, header.IPv6ProtocolNumber)
	must(t, err)
	crosses(t, out, in.SetReadDeadline, func(b []byte) (int, error) {
		n, _, err := in.ReadFrom(b)
		return n, err
	})
}

func sendTCP(t *testing.T, h *stack.Host, from, to tcpip.FullAddress) {
	t.Helper()
	listener, err := gonet.ListenTCP(h.Stack(), to, header.IPv6ProtocolNumber)
	must(t, err)
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	out, err := gonet.DialTCPWithBind(ctx, h.Stack(), from, to, header.IPv6ProtocolNumber)
	must(t, err)
	in, err := listener.Accept()
	must(t, err)
	crosses(t, out, in.SetReadDeadline, func(b []byte) (int, error) { return io.ReadFull(in, b) })
}

// crosses checks that what is written to out can be read.
func crosses(t *testing.T, out net.Conn, setDeadline func(time.Time) error, read func([]byte) (int, error)) {
	t.Helper()
	want, got := slices.Repeat([]byte("data"), 300), make([]byte, 1200)
	_, err := out.Write(want)
	must(t, err)
	must(t, setDeadline(time.Now().Add(30*time.Second)))
	if n, err := read(got); err != nil || !slices.Equal(got[:n], want) {
		t.Fatalf("%v to %v: read %d bytes, error %v", out.LocalAddr(), out.RemoteAddr(), n, err)
	}
}

func TestAPromiscuousHostStillReceives(t *testing.T) {
	r := newRoutedRig(t)
	must(t, r.Stack().SetPromiscuousMode(stack.NIC, true))
	conn, err := r.ListenUDP(9)
	must(t, err)
	r.inject(packet(far, "2001:db8::77", header.UDPProtocolNumber, []byte{0, 7, 0, 9, 0, 8, 0, 0}))
	equal(t, "datagrams", r.Stack().Stats().UDP.PacketsReceived.Value(), 1)
	must(t, conn.Close())
}

func TestTheLinksSegmentationOffloadIsKept(t *testing.T) {
	link := newTestLink()
	link.SupportedGSOKind = netstack.HostGSOSupported
	r := newRigOn(t, link, stack.Options{SkipDAD: true})
	route, err := r.Stack().FindRoute(stack.NIC, tcpip.Address{}, address(routerA), header.IPv6ProtocolNumber, false)
	must(t, err)
	defer route.Release()
	equal(t, "GSO", route.HasHostGSOCapability() && route.GSOMaxSize() == link.GSOMaxSize(), true)
}

// idleStack stands in for netstack, so that only the host's own cost is left.
type idleStack struct{ netstack.NetworkDispatcher }

func (idleStack) DeliverNetworkPacket(tcpip.NetworkProtocolNumber, *netstack.PacketBuffer) {}

// deliverer returns a function that delivers a datagram through the link.
func deliverer(t testing.TB, link *channel.Endpoint, attach func(netstack.NetworkDispatcher)) func() {
	attach(idleStack{})
	pkt := newPacketBuffer(packet(far, "ff3e::1", header.UDPProtocolNumber, make([]byte, 1324)))
	t.Cleanup(pkt.DecRef)
	return func() { link.InjectInbound(header.IPv6ProtocolNumber, pkt) }
}

func hostDeliverer(t testing.TB) func() {
	link := channel.New(0, 1500, mac)
	return deliverer(t, link, newHost(t, link, stack.Options{SkipDAD: true}).Stack().GetLinkEndpointByName("").Attach)
}

func TestTheHostAllocatesNothingForADatagram(t *testing.T) {
	equal(t, "allocations", testing.AllocsPerRun(10000, hostDeliverer(t)), 0)
}

func BenchmarkFromLinkToStack(b *testing.B) {
	bare := channel.New(0, 1500, mac)
	for name, deliver := range map[string]func(){"bare": deliverer(b, bare, bare.Attach), "host": hostDeliverer(b)} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for range b.N {
				deliver()
			}
		})
	}
}
