//go:build runsc

//nolint:revive // The methods named State… implement state.Type and state.SaverLoader.
package udp

import (
	"context"

	"gvisor.dev/gvisor/pkg/state"
	"gvisor.dev/gvisor/pkg/tcpip/transport"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// RegisterState makes this package's types known to gVisor's checkpoints. A restored
// stack has no index of ports, which only direct delivery needs.
func RegisterState() {
	for _, t := range []state.Type{(*Protocol)(nil), (*Endpoint)(nil), (*gate)(nil)} {
		state.Register(t)
	}
}

func (*Protocol) StateTypeName() string    { return "tapmld/udp.Protocol" }
func (*Protocol) StateFields() []string    { return []string{"TransportProtocol", "ipv6"} }
func (u *Protocol) StateSave(s state.Sink) { netstack.Transfer(s.Save, &u.TransportProtocol, &u.ipv6) }
func (u *Protocol) StateLoad(_ context.Context, s state.Source) {
	netstack.Transfer(s.Load, &u.TransportProtocol, &u.ipv6)
}

func (*Endpoint) StateTypeName() string { return "tapmld/udp.Endpoint" }
func (*Endpoint) StateFields() []string { return []string{"Endpoint", "Socket", "gate"} }
func (e *Endpoint) StateSave(s state.Sink) {
	netstack.Transfer(s.Save, &e.Endpoint, &e.Socket, &e.binding.gate)
}
func (e *Endpoint) StateLoad(_ context.Context, s state.Source) {
	netstack.Transfer(s.Load, &e.Endpoint, &e.Socket, &e.binding.gate)
	e.binding.owner, e.abort = e, e.Close
	s.AfterLoad(func() { e.binding.settled.Store(e.binding.state() != transport.DatagramEndpointStateInitial) })
}

func (*gate) StateTypeName() string { return "tapmld/udp.gate" }
func (*gate) StateFields() []string {
	return []string{"TransportEndpoint", "id", "flags", "device", "owner"}
}
func (g *gate) StateSave(s state.Sink) {
	netstack.Transfer(s.Save, &g.TransportEndpoint, &g.id, &g.flags, &g.device, &g.owner)
}
func (g *gate) StateLoad(_ context.Context, s state.Source) {
	netstack.Transfer(s.Load, &g.TransportEndpoint, &g.id, &g.flags, &g.device, &g.owner)
}
