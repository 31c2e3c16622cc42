package mldproto

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// ndpHook learns of the addresses that netstack makes, confirms and drops by
// itself, then passes each event on to the user's dispatcher. It runs with the
// inner endpoint's lock held.
type ndpHook struct {
	ipv6.NDPDispatcher
	protocol *protocol
}

func newNDPHook(p *protocol, user ipv6.NDPDispatcher) ndpHook {
	if user == nil {
		user = noDispatcher{}
	}
	return ndpHook{user, p}
}

func (h ndpHook) update(nic tcpip.NICID, f func(*endpoint, sched.Time)) {
	if e := h.protocol.endpoint(nic); e != nil {
		e.update(func(now sched.Time) { f(e, now) })
	}
}

func (h ndpHook) OnDuplicateAddressDetectionResult(nic tcpip.NICID, a tcpip.Address, result stack.DADResult) {
	h.update(nic, func(e *endpoint, now sched.Time) { e.dadResultLocked(now, a, result) })
	h.NDPDispatcher.OnDuplicateAddressDetectionResult(nic, a, result)
}

func (h ndpHook) OnAutoGenAddress(nic tcpip.NICID, a tcpip.AddressWithPrefix) stack.AddressDispatcher {
	h.update(nic, func(e *endpoint, now sched.Time) { e.addAddressLocked(now, a.Address) })
	return h.NDPDispatcher.OnAutoGenAddress(nic, a)
}

func (h ndpHook) OnAutoGenAddressInvalidated(nic tcpip.NICID, a tcpip.AddressWithPrefix) {
	h.update(nic, func(e *endpoint, now sched.Time) { e.removeAddressLocked(now, a.Address) })
	h.NDPDispatcher.OnAutoGenAddressInvalidated(nic, a)
}

// probeHook is the NIC as the inner endpoint sees it. It sends pending Reports
// ahead of a DAD probe: behind a snooping switch, a rival's probe reaches us
// only once the solicited-node group is reported (RFC 3590 §4).
type probeHook struct {
	stack.NetworkInterface
	endpoint *endpoint
}

// ID and IsLoopback never change, and netstack asks for them with every packet.
// Answering here makes up for the extra call that its other questions cost.

func (h *probeHook) ID() tcpip.NICID { return h.endpoint.id }

func (h *probeHook) IsLoopback() bool { return h.endpoint.loopback }

func (h *probeHook) WritePacketToRemote(remote tcpip.LinkAddress, pkt *stack.PacketBuffer) tcpip.Error {
	if isDADProbe(pkt) {
		h.endpoint.flush()
	}
	return h.NetworkInterface.WritePacketToRemote(remote, pkt)
}

func isDADProbe(pkt *stack.PacketBuffer) bool {
	ip := header.IPv6(pkt.NetworkHeader().Slice())
	return len(ip) >= header.IPv6MinimumSize &&
		ip.SourceAddress() == header.IPv6Any && header.IsSolicitedNodeAddr(ip.DestinationAddress())
}

// noDispatcher stands in for a user who gave none.
type noDispatcher struct{}

func (noDispatcher) OnDuplicateAddressDetectionResult(tcpip.NICID, tcpip.Address, stack.DADResult) {}
func (noDispatcher) OnOffLinkRouteUpdated(tcpip.NICID, tcpip.Subnet, tcpip.Address, header.NDPRoutePreference) {
}
func (noDispatcher) OnOffLinkRouteInvalidated(tcpip.NICID, tcpip.Subnet, tcpip.Address)     {}
func (noDispatcher) OnOnLinkPrefixDiscovered(tcpip.NICID, tcpip.Subnet)                     {}
func (noDispatcher) OnOnLinkPrefixInvalidated(tcpip.NICID, tcpip.Subnet)                    {}
func (noDispatcher) OnAutoGenAddressDeprecated(tcpip.NICID, tcpip.AddressWithPrefix)        {}
func (noDispatcher) OnAutoGenAddressInvalidated(tcpip.NICID, tcpip.AddressWithPrefix)       {}
func (noDispatcher) OnRecursiveDNSServerOption(tcpip.NICID, []tcpip.Address, time.Duration) {}
func (noDispatcher) OnDNSSearchListOption(tcpip.NICID, []string, time.Duration)             {}
func (noDispatcher) OnDHCPv6Configuration(tcpip.NICID, ipv6.DHCPv6ConfigurationFromNDPRA)   {}
func (noDispatcher) OnAutoGenAddress(tcpip.NICID, tcpip.AddressWithPrefix) stack.AddressDispatcher {
	return nil
}
