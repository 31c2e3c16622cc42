package crowd

import (
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

const (
	crowd    = 1000
	port     = 5001
	patience = time.Minute
)

var source, shared = netip.MustParseAddr("2001:db8::a"), netip.MustParseAddr("ff3e::1")

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(done func() bool) bool {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		if done() {
			return true
		}
	}
	return false
}

func heap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // This empties the pools.
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// reserveGoroutines has the runtime make its records of n goroutines, which it reuses
// but never frees.
func reserveGoroutines(n int) {
	release := make(chan struct{})
	for range n {
		go func() { <-release }()
	}
	for range n {
		release <- struct{}{}
	}
}

// rig is a hub on loopback, with a source on its upstream link.
type rig struct {
	*testing.T
	hub      *vxlan.Hub
	at       netip.AddrPort
	upstream *stack.GatewayLink
	sender   *mldproto.Conn
	lastPeer netip.Addr
}

func TestAThousandPeersComeAndGoWithoutALeak(t *testing.T) {
	defer goleak.VerifyNone(t)
	gateway := must(stack.NewGateway(stack.GatewayOptions{}))
	defer gateway.Close()
	conn := must(net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	check(t, conn.SetReadBuffer(4<<20))
	r := rig{T: t, at: netip.MustParseAddrPort(conn.LocalAddr().String()), lastPeer: netip.MustParseAddr("127.1.0.0")}
	r.hub = must(vxlan.NewHub(gateway, conn, vxlan.HubOptions{
		Allow: []netip.Prefix{netip.PrefixFrom(r.lastPeer, 16)},
		Link: stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{
			Router: mldproto.RouterOptions{QueryInterval: 2 * time.Second, QueryResponseInterval: time.Second},
		}},
	}))
	defer r.hub.Close()
	r.upstream = must(gateway.AddLink(discard{channel.New(0, 1500, "")}, stack.LinkOptions{
		Proxy: mldproto.ProxyLinkOptions{Upstream: true}, Addresses: []netip.Prefix{netip.PrefixFrom(source, 64)}, SkipDAD: true,
	}))
	r.sender = must(gateway.ListenUDP(0))
	check(t, r.sender.SetMulticastHopLimit(8))

	// The first crowd grows some maps, which do not shrink. The second has other
	// addresses and groups, and should add nothing.
	reserveGoroutines(crowd * (runtime.GOMAXPROCS(0) + 16))
	goroutines := goleak.IgnoreCurrent()
	for _, bytesAPeer := range []int{2048, 128} {
		before, grown := heap(), 0
		r.comeAndGo()
		if !eventually(func() bool { grown = heap() - before; return grown < crowd*bytesAPeer }) {
			t.Fatalf("%d peers left %d bytes behind", crowd, grown)
		}
		t.Logf("%d peers left %d bytes behind", crowd, grown)
		goleak.VerifyNone(t, goroutines)
		if nics := len(gateway.Stack().NICInfo()); nics != 1 {
			t.Fatalf("the gateway has %d NICs", nics)
		}
	}
}

// comeAndGo has each peer join the shared channel and one of its own, and receive. Then
// half of them say goodbye, and half vanish.
func (r *rig) comeAndGo() {
	groupsBefore := r.upstreamGroups()
	var (
		sockets []*mldproto.Conn
		ends    []func()
	)
	for i := range crowd {
		r.lastPeer = r.lastPeer.Next()
		conn := &lossy{UDPConn: must(net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(r.lastPeer, r.at.Port()))))}
		host := must(stack.New(must(vxlan.NewLink(conn, r.at, vxlan.Options{})), stack.Options{SkipDAD: true}))
		socket, own := must(host.ListenUDP(port)), shared.As16()
		copy(own[12:], r.lastPeer.AsSlice())
		check(r.T, socket.JoinSourceSpecificGroup(stack.NIC, shared, source))
		check(r.T, socket.JoinSourceSpecificGroup(stack.NIC, netip.AddrFrom16(own), source))
		sockets, ends = append(sockets, socket), append(ends, func() {
			conn.muted.Store(i%2 == 0)
			host.Close()
		})
	}
	if !eventually(func() bool { return len(r.hub.Peers()) == crowd && r.upstreamGroups() == groupsBefore+1+crowd }) {
		r.Fatalf("the hub has %d peers, and asks for %d groups", len(r.hub.Peers()), r.upstreamGroups())
	}

	served := eventually(func() bool {
		must(r.sender.WriteToUDPAddrPort([]byte("frame"), netip.AddrPortFrom(shared, port)))
		deadline := time.Now().Add(5 * time.Second)
		sockets = slices.DeleteFunc(sockets, func(s *mldproto.Conn) bool {
			check(r.T, s.SetReadDeadline(deadline))
			n, _ := s.Read(make([]byte, 16))
			return n == len("frame")
		})
		return len(sockets) == 0
	})
	if !served {
		r.Fatalf("%d peers received nothing", len(sockets))
	}

	for _, end := range ends {
		end()
	}
	if !eventually(func() bool { return len(r.hub.Peers()) == 0 && r.upstreamGroups() == groupsBefore }) {
		r.Fatalf("the hub still has %d peers, and asks for %d groups", len(r.hub.Peers()), r.upstreamGroups())
	}
}

func (r *rig) upstreamGroups() int { return len(r.upstream.Interface().Snapshot().Groups) }

// lossy is a socket whose datagrams can be made to get lost.
type lossy struct {
	*net.UDPConn
	muted atomic.Bool
}

func (c *lossy) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	if c.muted.Load() {
		return len(b), nil
	}
	return c.UDPConn.WriteToUDPAddrPort(b, to)
}

// discard is a link that leads nowhere.
type discard struct{ *channel.Endpoint }

func (discard) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	return pkts.Len(), nil
}
