package mldproto_test

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/ethernet"
	"gvisor.dev/gvisor/pkg/tcpip/link/pipe"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestTheSetUpsOfRealEmbedders(t *testing.T) {
	for name, c := range map[string]struct{ handleLocal, promiscuous bool }{
		"no Ethernet header":        {},
		"promiscuous with spoofing": {promiscuous: true},
		"HandleLocal":               {handleLocal: true},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, setup{bare: true, stack: stack.Options{HandleLocal: c.handleLocal}})
			must(t, h.stack.SetPromiscuousMode(nic, c.promiscuous))
			must(t, h.stack.SetSpoofing(nic, c.promiscuous))
			conn := h.listen()

			// Where every address looks local, this must not become our source or group.
			h.inject(datagram("fe80::1", "fe80::77", nil))
			received(conn)
			mldtest.Must(t, conn.JoinSourceSpecificGroup(nic, ip("G"), ip("a")))
			log := h.wait(time.Minute)
			log.Want(t, twice("ALLOW(G a)")...)
			mldtest.Equal(t, "source", sourcesOf(log), []string{"::"})

			h.addAddress(nic, ourLinkLocal)
			h.sends(time.Minute, twice(allJoins)...)
			h.hear("Q(G a b)")
			h.sends(time.Second, "IS_IN(G a)")
			h.flood("G")
			h.flood("H")
			mldtest.Equal(t, "datagrams", received(conn), "a")

			router := h.startRouter(mldproto.RouterOptions{})
			h.hear("ALLOW(H b)")
			mldtest.Equal(t, "wanted", router.Wants(ip("b"), ip("H")), true)
		})
	}
}

func TestIPv4AndIGMPAreUntouched(t *testing.T) {
	group, own := tcpip.AddrFrom4([4]byte{239, 1, 1, 1}), tcpip.AddrFrom4([4]byte{192, 0, 2, 1})
	run := func(stock bool) (packets [][]byte, payloads []string) {
		igmp := ipv4.NewProtocolWithOptions(ipv4.Options{IGMP: ipv4.IGMPOptions{Enabled: true}})
		h := newHost(t, setup{stock: stock, stack: stack.Options{NetworkProtocols: []stack.NetworkProtocolFactory{igmp}}})
		must(t, h.stack.AddProtocolAddress(nic, tcpip.ProtocolAddress{Protocol: ipv4.ProtocolNumber, AddressWithPrefix: own.WithPrefix()}, stack.AddressProperties{}))
		if !stock {
			conn := h.given("G", "EX")
			defer func() { mldtest.Equal(t, "IPv4 datagrams on a Conn", received(conn), "") }()
		}
		dualStack := h.plainSocket()
		must(t, h.stack.JoinGroup(ipv4.ProtocolNumber, nic, group))
		mapped := tcpip.AddrFrom16([16]byte{10: 0xff, 0xff, 239, 1, 1, 1})
		_, err := dualStack.Write(strings.NewReader("v4"), tcpip.WriteOptions{To: &tcpip.FullAddress{NIC: nic, Addr: mapped, Port: port}})
		must(t, err)
		h.clock.Advance(time.Minute)
		for _, w := range h.take() {
			if ip := header.IPv4(w.packet); header.IPVersion(ip) == 4 && ip.TransportProtocol() == header.IGMPProtocolNumber {
				packets = append(packets, ip.Payload())
			}
		}
		return packets, drain(dualStack)
	}
	wantPackets, _ := run(true)
	packets, payloads := run(false)
	mldtest.Equal(t, "IGMP Reports", len(packets), 2)
	mldtest.Equal(t, "IGMP beside stock netstack's", packets, wantPackets)
	mldtest.Equal(t, "looped back", payloads, []string{"v4"})
}

// newPair joins two stacks, fe80::1 and fe80::2, by a link that delivers on the
// writer's goroutine.
func newPair(t testing.TB) (stacks [2]*stack.Stack) {
	one, two := pipe.New("\x02\x00\x00\x00\x00\x01", "\x02\x00\x00\x00\x00\x02", 1514)
	for i, end := range []*pipe.Endpoint{one, two} {
		h := host{TB: t, stack: stack.New(stack.Options{
			NetworkProtocols:   []stack.NetworkProtocolFactory{mldproto.NewProtocol},
			TransportProtocols: []stack.TransportProtocolFactory{udp.NewProtocol, tcp.NewProtocol},
		})}
		t.Cleanup(h.stack.Destroy)
		must(t, h.stack.CreateNIC(nic, ethernet.New(end)))
		h.addAddress(nic, []string{"fe80::1", "fe80::2"}[i])
		stacks[i] = h.stack
	}
	t.Cleanup(stacks[0].Close) // A pipe's end must be silent while the other detaches.
	return stacks
}

func TestStacksOnASynchronousLinkDoNotDeadlock(t *testing.T) {
	var routers []*mldproto.Router
	var conns []*mldproto.Conn
	for _, s := range newPair(t) {
		h := host{TB: t, stack: s}
		routers = append(routers, h.startRouter(mldproto.RouterOptions{
			QueryInterval: time.Second, QueryResponseInterval: 10 * time.Millisecond, LastListenerQueryInterval: 10 * time.Millisecond,
		}))
		conns = append(conns, h.listen())
	}
	for range 10 {
		for i, conn := range conns {
			mldtest.Must(t, conn.JoinGroup(nic, ip("G")))
			eventually(t, "the other stack hears the join", func() bool { return routers[1-i].Wants(ip("a"), ip("G")) })
			mldtest.Must(t, conn.LeaveGroup(nic, ip("G")))
		}
	}
	eventually(t, "both prune", func() bool {
		return !slices.ContainsFunc(routers, func(r *mldproto.Router) bool { return r.Wants(ip("a"), ip("G")) })
	})
}

func TestNeighbourDiscoveryAndTCPWork(t *testing.T) {
	stacks, server := newPair(t), tcpip.FullAddress{NIC: nic, Addr: address("fe80::1"), Port: 80}
	listener, err := gonet.ListenTCP(stacks[0], server, ipv6.ProtocolNumber)
	mldtest.Must(t, err)
	want, served := bytes.Repeat([]byte("tapmld"), 100_000), make(chan error)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			_, err = conn.Write(want)
			err = errors.Join(err, conn.Close())
		}
		served <- err
	}()
	conn, err := gonet.DialTCP(stacks[1], server, ipv6.ProtocolNumber)
	mldtest.Must(t, err)
	got, err := io.ReadAll(conn)
	mldtest.Must(t, errors.Join(err, <-served))
	mldtest.Equal(t, "the stream is whole", bytes.Equal(got, want), true)
}

type noRouteEvents struct{}

func (noRouteEvents) OnMissingRoute(stack.MulticastPacketContext)                          {}
func (noRouteEvents) OnUnexpectedInputInterface(stack.MulticastPacketContext, tcpip.NICID) {}

func TestTheFilterDoesNotStopMulticastForwarding(t *testing.T) {
	h := newHost(t, setup{})
	second := h.addNIC(2, ourMAC)
	h.addAddress(2, "f")
	conn, plain := h.given("G", "IN a"), h.plainSocket()
	_, err := h.stack.EnableMulticastForwardingForProtocol(ipv6.ProtocolNumber, noRouteEvents{})
	must(t, err)
	_, err = h.stack.SetNICMulticastForwarding(nic, ipv6.ProtocolNumber, true)
	must(t, err)
	must(t, h.stack.AddMulticastRoute(ipv6.ProtocolNumber,
		stack.UnicastSourceAndMulticastDestination{Source: address("b"), Destination: address("G")},
		stack.MulticastRoute{ExpectedInputInterface: nic, OutgoingInterfaces: []stack.MulticastRouteOutgoingInterface{{ID: 2}}}))
	second.take()

	h.flood("G")
	mldtest.Equal(t, "forwarded", len(second.take()), 1)
	mldtest.Equal(t, "delivered", append(drain(plain), received(conn)), []string{"a", "a"})
}

func TestFragmentsAreFilteredToo(t *testing.T) {
	h := newHost(t, setup{})
	conn := h.given("G", "EX b")
	for _, source := range []string{"a", "b"} {
		for _, fragment := range fragments(source, "G", datagram(source, "G", []byte("two parts from "+source))) {
			h.inject(fragment)
		}
	}
	mldtest.Equal(t, "datagrams", received(conn), "two parts from a")
}
