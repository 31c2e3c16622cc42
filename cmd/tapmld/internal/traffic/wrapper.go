// Package traffic counts and records what crosses a link: flows with their rates and RTP
// losses, captures, and payloads. No reader or disk holds up the link, and no file is
// touched until the instance has started. It knows nothing of filters.
package traffic

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// wrapper is a link that shows each arriving packet to an observer.
type wrapper struct {
	stack.LinkEndpoint
	observe func(tcpip.NetworkProtocolNumber, *stack.PacketBuffer)
}

// Attach implements stack.LinkEndpoint.
func (w wrapper) Attach(dispatcher stack.NetworkDispatcher) {
	if dispatcher != nil {
		dispatcher = &observedDispatcher{dispatcher, w.observe}
	}
	w.LinkEndpoint.Attach(dispatcher)
}

// OnLinkUp passes on a method that a host looks for in its link.
func (w wrapper) OnLinkUp(f func()) {
	if link, ok := w.LinkEndpoint.(interface{ OnLinkUp(f func()) }); ok {
		link.OnLinkUp(f)
	}
}

// SharesMAC passes on a method that a host looks for in its link.
func (w wrapper) SharesMAC() bool {
	link, ok := w.LinkEndpoint.(interface{ SharesMAC() bool })
	return ok && link.SharesMAC()
}

type observedDispatcher struct {
	stack.NetworkDispatcher
	observe func(tcpip.NetworkProtocolNumber, *stack.PacketBuffer)
}

func (d *observedDispatcher) DeliverNetworkPacket(protocol tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
	d.observe(protocol, pkt)
	d.NetworkDispatcher.DeliverNetworkPacket(protocol, pkt)
}
