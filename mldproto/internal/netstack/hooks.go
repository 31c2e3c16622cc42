package netstack

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Sockets is the UDP wrapper, as IPv6 sees it. Both calls take a packet to a group.
type Sockets interface {
	// DeliverDirectly does all that netstack would with a packet that is not parsed yet, or
	// does nothing and returns false.
	DeliverDirectly(*NIC, IPHeader, *stack.PacketBuffer) bool

	// Dispatch gives a parsed datagram to netstack's demultiplexer.
	Dispatch(*NIC, IPHeader, *stack.PacketBuffer, stack.TransportDispatcher) stack.TransportPacketDisposition
}

// Forwarder is a link of a proxy, as its NIC sees it.
type Forwarder interface {
	// Forward is shown a multicast packet from the link, and leaves it as it is. It reports
	// whether this node has no further use for the packet.
	Forward(IPHeader, *stack.PacketBuffer) bool

	// Postpone is shown each MLD message from the link, and again if the node is busy. It
	// reports whether it will give the message to [NIC.HandleMessage] later.
	Postpone(pkt *stack.PacketBuffer, busy bool) bool

	// WriteOwn writes what the stack itself sends on the link.
	WriteOwn(*stack.Route, *stack.PacketBuffer) tcpip.Error

	// Closing tells that the NIC is going. Netstack may hold its lock.
	Closing()
}

// Forwarder returns nil unless the NIC is a link of a proxy.
func (nic *NIC) Forwarder() Forwarder {
	if f := nic.forwarder.Load(); f != nil {
		return *f
	}
	return nil
}

// SetForwarder is called inside Do.
func (nic *NIC) SetForwarder(f Forwarder) { nic.forwarder.Store(&f) }
