//go:build !race

// The race detector makes pools forget, and so allocate.

package vxlan_test

import (
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// fanOut is a hub on a socket of the kernel's, whose peers all get groupA. They are
// sockets on loopback that nobody reads.
type fanOut struct {
	hub
	conn     *net.UDPConn
	peers    []netip.AddrPort
	upstream *channel.Endpoint
}

var stream = packet(source, groupA, 253, make([]byte, header.UDPMinimumSize+1316))

func newFanOut(t testing.TB, peers int, nonBlocking bool) fanOut {
	f := fanOut{conn: must(net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})), upstream: channel.New(64, 1500, "")}
	options := vxlan.HubOptions{Link: stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{
		NonBlocking: nonBlocking, Static: []mldproto.Membership{{Group: groupA, Filter: mldproto.Include(source)}},
	}}}
	for a, port := ip("127.1.0.1"), netip.MustParseAddrPort(f.conn.LocalAddr().String()).Port(); len(f.peers) < peers; a = a.Next() {
		f.peers, options.Allow = append(f.peers, netip.AddrPortFrom(a, port)), append(options.Allow, netip.PrefixFrom(a, 32))
		sink := must(net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(a, port))))
		t.Cleanup(func() { sink.Close() })
	}
	f.hub = (&vpn{t: t}).hubOn(f.conn, options)
	must(f.gateway.AddLink(f.upstream, stack.LinkOptions{SkipDAD: true, Proxy: mldproto.ProxyLinkOptions{Upstream: true}}))
	return f
}

func TestTheHubAllocatesNothingForAFrame(t *testing.T) {
	f := newFanOut(t, 4, true)
	from := f.peers[0].Addr()
	sender := must(net.ListenUDP("udp4", &net.UDPAddr{IP: from.AsSlice()}))
	defer sender.Close()
	to, out := netip.MustParseAddrPort(f.conn.LocalAddr().String()), f.link(f.peers[3].Addr().String())

	allocations := testing.AllocsPerRun(1000, func() {
		before := f.Counters().Received
		must(sender.WriteToUDPAddrPort(stream, to))
		for f.Counters().Received == before {
			time.Sleep(time.Microsecond)
		}
	})
	await(t, "all copies", func() bool { return out.Counters().Forwarded == 1001 })
	// Netstack's NIC makes a list of one packet for each write: to three peers, and upstream.
	if allocations > 4 {
		t.Errorf("a frame takes %v allocations, of which 4 are netstack's", allocations)
	}
}

// BenchmarkHub gives the CPU time of each copy that a hub sends to 100 peers, and its
// ratio to that of a loop that only makes the same system calls. The two take turns.
func BenchmarkHub(b *testing.B) {
	const burst = 32
	for name, nonBlocking := range map[string]bool{"queued": false, "non-blocking": true} {
		b.Run(name, func(b *testing.B) {
			f := newFanOut(b, 100, nonBlocking)
			copies := burst * len(f.peers)
			var byHub, byLoop time.Duration
			for range b.N {
				byHub += cpuTime(func() {
					want := f.Counters().Sent + uint64(copies)
					for range burst {
						pkt := netstack.NewPacketBuffer(netstack.PacketBufferOptions{Payload: buffer.MakeWithData(stream[atIP:])})
						f.upstream.InjectInbound(header.IPv6ProtocolNumber, pkt)
						pkt.DecRef()
					}
					await(b, "the copies", func() bool { return f.Counters().Sent >= want })
				})
				byLoop += cpuTime(func() {
					for i := range copies {
						must(f.conn.WriteToUDPAddrPort(stream, f.peers[i%len(f.peers)]))
					}
				})
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(byHub)/float64(b.N*copies), "cpu-ns/copy")
			b.ReportMetric(float64(byHub)/float64(byLoop), "hub/loop")
		})
	}
}

func cpuTime(work func()) time.Duration {
	now := func() time.Duration {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It cannot fail with these arguments.
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	start := now()
	work()
	return now() - start
}
