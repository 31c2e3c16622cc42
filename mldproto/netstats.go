package mldproto

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// netstats is the counters that netstack's own MLD would keep: the stack's, then
// the NIC's.
type netstats [2]ipv6.Stats

func newNetstats(s *stack.Stack, inner stack.NetworkEndpoint) (n netstats) {
	n[0].IP, n[0].ICMP = s.Stats().IP, s.Stats().ICMP.V6
	n[1] = *inner.Stats().(*ipv6.Stats) //nolint:forcetypeassert // Tested on each supported gVisor.
	return n
}

// showNetstack does what the inner endpoint would with a valid message to us: it
// counts it and shows it to raw sockets. Handing it over would cost a dozen
// allocations, and let Queries attach every group that they name.
func (e *endpoint) showNetstack(pkt *stack.PacketBuffer, t wire.Type, bodySize int) {
	for i := range e.netstats {
		s := &e.netstats[i]
		s.IP.PacketsReceived.Increment()
		s.IP.ValidPacketsReceived.Increment()
		s.IP.PacketsDelivered.Increment()
		typeCounter(&s.ICMP.PacketsReceived.ICMPv6PacketStats, t).Increment()
	}
	ip, _ := pkt.NetworkHeader().Consume(pkt.Data().Size() - bodySize)
	pkt.TransportHeader().Consume(bodySize)
	pkt.NICID, pkt.NetworkProtocolNumber, pkt.TransportProtocolNumber = e.id, header.IPv6ProtocolNumber, header.ICMPv6ProtocolNumber
	e.dispatcher.DeliverRawPacket(header.IPv6(ip).TransportProtocol(), pkt)
}

func (e *endpoint) countWrite(t wire.Type, err tcpip.Error) {
	for i := range e.netstats {
		if sent := &e.netstats[i].ICMP.PacketsSent; err != nil {
			sent.Dropped.Increment()
		} else {
			typeCounter(&sent.ICMPv6PacketStats, t).Increment()
		}
	}
}

func typeCounter(stats *tcpip.ICMPv6PacketStats, t wire.Type) *tcpip.StatCounter {
	switch t {
	case wire.ReportV2:
		return stats.MulticastListenerReportV2
	case wire.ReportV1:
		return stats.MulticastListenerReport
	case wire.Done:
		return stats.MulticastListenerDone
	default:
		return stats.MulticastListenerQuery
	}
}
