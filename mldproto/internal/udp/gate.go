package udp

import (
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/ports"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// gate is registered with netstack's demultiplexer in the place of a UDP
// endpoint, which would be handed every multicast datagram to its port.
type gate struct {
	stack.TransportEndpoint
	place
	owner *Endpoint
}

func (g *gate) HandlePacket(id stack.TransportEndpointID, pkt *stack.PacketBuffer) {
	if socket := g.owner.Socket; netstack.IsGroup(&id.LocalAddress) {
		if nic := socket.Protocol.Find(pkt.NICID); nic == nil || !socket.Admits(nic, id.LocalAddress.As16(), id.RemoteAddress.As16()) {
			return
		}
	}
	if !pkt.RXChecksumValidated && header.UDP(pkt.TransportHeader().Slice()).Checksum() == 0 {
		// RFC 8200 §8.1 forbids it. Netstack takes it where 0xffff is due, which sums the same.
		g.owner.Socket.Protocol.Stack.Stats().UDP.ChecksumErrors.Increment()
	} else if inbox := g.owner.inbox; inbox != nil {
		inbox.receive(pkt)
	} else {
		g.TransportEndpoint.HandlePacket(id, pkt)
	}
}

// Abort comes from closing the stack, which goes on to wait for all leaves.
func (g *gate) Abort() { g.owner.abort() }

// place is an entry of netstack's demultiplexer.
type place struct {
	id     stack.TransportEndpointID
	flags  ports.Flags
	device tcpip.NICID // zero for any
}

// matches reports whether the demultiplexer gives the place a datagram to its port.
func (p *place) matches(h *Headers) bool {
	id := &p.id
	return (id.LocalAddress.Len() == 0 || id.LocalAddress == tcpip.AddrFrom16(h.Destination)) &&
		(id.RemoteAddress.Len() == 0 && id.RemotePort == 0 || id.RemoteAddress == tcpip.AddrFrom16(h.Source) && id.RemotePort == h.SourcePort) &&
		(p.device == 0 || p.device == h.NIC)
}

// isPlain reports whether the gate's filters alone tell which multicast it may take.
func (g *gate) isPlain() bool { return g.owner.inbox != nil && g.device == 0 }
