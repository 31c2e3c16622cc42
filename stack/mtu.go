package stack

import (
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

// linkMTU is the link's own MTU, or a lower one that a router has advertised. The
// two are kept apart, so that neither a change of one nor SetMTU loses the other.
type linkMTU struct {
	link       netstack.LinkEndpoint
	advertised atomic.Uint32 // zero until a router has given one
}

func (m *linkMTU) get() uint32 {
	if advertised := m.advertised.Load(); advertised != 0 {
		return min(advertised, m.link.MTU())
	}
	return m.link.MTU()
}

// advertise takes the latest value that IPv6 and the link allow (RFC 4861 §6.3.4).
func (m *linkMTU) advertise(mtu uint32) {
	if header.IPv6MinimumMTU <= mtu && mtu <= m.link.MTU() {
		m.advertised.Store(mtu)
	}
}
