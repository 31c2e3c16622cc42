//go:build !race

// The race detector makes pools forget, and so allocate.

package vxlan_test

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// fanOut is a hub on a socket of the kernel's, whose peers all get groupA. They are
// sockets on loopback that nobody reads.
type fanOut struct {
	hub
	conn  *net.UDPConn
	peers []netip.AddrPort
}

var stream = packet(source, groupA, 253, make([]byte, header.UDPMinimumSize+1316))

func newFanOut(t *testing.T, peers int) fanOut {
	f := fanOut{conn: must(net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))}
	options := vxlan.HubOptions{Link: stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{
		NonBlocking: true, Static: []mldproto.Membership{{Group: groupA, Filter: mldproto.Include(source)}},
	}}}
	for a, port := ip("127.1.0.1"), netip.MustParseAddrPort(f.conn.LocalAddr().String()).Port(); len(f.peers) < peers; a = a.Next() {
		f.peers, options.Allow = append(f.peers, netip.AddrPortFrom(a, port)), append(options.Allow, netip.PrefixFrom(a, 32))
		sink := must(net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(a, port))))
		t.Cleanup(func() { sink.Close() })
	}
	f.hub = (&vpn{t: t}).hubOn(f.conn, options)
	must(f.gateway.AddLink(channel.New(64, 1500, ""), stack.LinkOptions{SkipDAD: true, Proxy: mldproto.ProxyLinkOptions{Upstream: true}}))
	return f
}

func TestTheHubAllocatesNothingForAFrame(t *testing.T) {
	f := newFanOut(t, 4)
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
