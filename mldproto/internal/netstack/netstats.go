package netstack

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// netstats is the counters that netstack would keep for the packets that we
// handle in its place: the stack's, then the NIC's.
type netstats [2]ipv6.Stats

func newNetstats(s *stack.Stack, inner stack.NetworkEndpoint) (n netstats) {
	n[0].IP, n[0].ICMP = s.Stats().IP, s.Stats().ICMP.V6
	n[1] = *inner.Stats().(*ipv6.Stats) //nolint:forcetypeassert // Tested on each supported gVisor.
	return n
}

func (n *netstats) countDelivered() {
	for i := range n {
		ip := &n[i].IP
		ip.PacketsReceived.Increment()
		ip.ValidPacketsReceived.Increment()
		ip.PacketsDelivered.Increment()
	}
}

func (n *netstats) countReceived(t header.ICMPv6Type) {
	n.countDelivered()
	for i := range n {
		typeCounter(&n[i].ICMP.PacketsReceived.ICMPv6PacketStats, t).Increment()
	}
}

func (n *netstats) countSent(t header.ICMPv6Type, taken bool) {
	for i := range n {
		if sent := &n[i].ICMP.PacketsSent; taken {
			typeCounter(&sent.ICMPv6PacketStats, t).Increment()
		} else {
			sent.Dropped.Increment()
		}
	}
}

func typeCounter(stats *tcpip.ICMPv6PacketStats, t header.ICMPv6Type) *tcpip.StatCounter {
	switch t {
	case header.ICMPv6MulticastListenerV2Report:
		return stats.MulticastListenerReportV2
	case header.ICMPv6MulticastListenerReport:
		return stats.MulticastListenerReport
	case header.ICMPv6MulticastListenerDone:
		return stats.MulticastListenerDone
	default:
		return stats.MulticastListenerQuery
	}
}
