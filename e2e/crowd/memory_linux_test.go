package crowd

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// guest is a link of a gateway, with a host that reports what it is told to.
type guest struct {
	*stack.GatewayLink
	wire *channel.Endpoint
}

// join reports so many sources of a group.
func (g guest) join(group netip.Addr, sources int) {
	report := binary.BigEndian.AppendUint16([]byte{143, 0, 0, 0, 0, 0, 0, 1, 5, 0}, uint16(sources))
	report = append(report, group.AsSlice()...)
	for s := source; sources > 0; s, sources = s.Next(), sources-1 {
		report = append(report, s.AsSlice()...)
	}
	from, to := header.LinkLocalAddr("\x02\x00\x00\x00\x00\x07"), header.MLDv2RoutersAddress
	header.ICMPv6(report).SetChecksum(header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: report, Src: from, Dst: to}))
	packet := append(make([]byte, header.IPv6MinimumSize), append([]byte{58, 0, 5, 2, 0, 0, 1, 0}, report...)...)
	header.IPv6(packet).Encode(&header.IPv6Fields{PayloadLength: uint16(8 + len(report)), HopLimit: 1, SrcAddr: from, DstAddr: to})
	pkt := netstack.NewPacketBuffer(netstack.PacketBufferOptions{Payload: buffer.MakeWithData(packet)})
	defer pkt.DecRef()
	g.wire.InjectInbound(header.IPv6ProtocolNumber, pkt)
}

func TestLinksThatFillTheirTablesStayWithinTheDefaultBudget(t *testing.T) {
	gateway := must(stack.NewGateway(stack.GatewayOptions{}))
	defer gateway.Close()
	add := func(upstream bool) guest {
		wire := channel.New(0, 1500, "")
		return guest{must(gateway.AddLink(discard{wire}, stack.LinkOptions{SkipDAD: true, Proxy: mldproto.ProxyLinkOptions{Upstream: upstream}})), wire}
	}
	add(true)
	before, group := heap(), shared
	var greedy []guest
	for range 4 {
		g := add(false)
		for range 1<<16 - 8 { // The gateway is in a few groups itself.
			group = group.Next()
			g.join(group, 16)
		}
		greedy = append(greedy, g)
	}
	if c := greedy[0].Interface().Counters(); c.RouterMemoryLimit+c.RouterGroupLimit+c.RouterSourceLimit != 0 {
		t.Errorf("the first link did not reach its limits: %+v", c)
	}
	held := heap() - before
	if t.Logf("four full links hold %d MB", held/1e6); held > 512e6 || greedy[3].Interface().Counters().RouterMemoryLimit == 0 {
		t.Errorf("they hold %d bytes", held)
	}
	newcomer := add(false)
	if newcomer.join(shared, 1000); len(newcomer.Snapshot().Groups[0].Forwarded.Sources) != 1000 {
		t.Error("a newcomer is not served")
	}

	for _, g := range greedy {
		g.Remove()
	}
	if !eventually(func() bool { held = heap() - before; return held < 2e6 }) {
		t.Errorf("%d bytes are left", held)
	}
}
