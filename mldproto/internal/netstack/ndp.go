package netstack

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// ndpHook learns of the addresses that netstack makes, confirms and drops by
// itself, then passes each event on to the user's dispatcher. It runs with the
// inner endpoint's lock held.
type ndpHook struct {
	ipv6.NDPDispatcher
	protocol *Protocol
}

func newNDPHook(p *Protocol, user ipv6.NDPDispatcher) *ndpHook {
	if user == nil {
		user = noDispatcher{}
	}
	return &ndpHook{user, p}
}

func (h *ndpHook) tell(id tcpip.NICID, a tcpip.Address, f func(*node.Node, sched.Time, addr.Addr)) {
	if nic := h.protocol.Find(id); nic != nil {
		nic.Do(func(n *node.Node, now sched.Time) { f(n, now, a.As16()) })
	}
}

func (h *ndpHook) OnDuplicateAddressDetectionResult(id tcpip.NICID, a tcpip.Address, result stack.DADResult) {
	switch result.(type) {
	case *stack.DADSucceeded:
		h.tell(id, a, (*node.Node).ConfirmAddress)
	case *stack.DADDupAddrDetected:
		h.tell(id, a, (*node.Node).RemoveAddress)
	}
	h.NDPDispatcher.OnDuplicateAddressDetectionResult(id, a, result)
}

func (h *ndpHook) OnAutoGenAddress(id tcpip.NICID, a tcpip.AddressWithPrefix) stack.AddressDispatcher {
	h.tell(id, a.Address, func(n *node.Node, now sched.Time, a addr.Addr) { n.AddAddress(now, a) })
	return h.NDPDispatcher.OnAutoGenAddress(id, a)
}

func (h *ndpHook) OnAutoGenAddressInvalidated(id tcpip.NICID, a tcpip.AddressWithPrefix) {
	h.tell(id, a.Address, (*node.Node).RemoveAddress)
	h.NDPDispatcher.OnAutoGenAddressInvalidated(id, a)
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
