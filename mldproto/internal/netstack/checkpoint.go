//go:build runsc

//nolint:revive // The methods named State… implement state.Type and state.SaverLoader.
package netstack

import (
	"context"

	"gvisor.dev/gvisor/pkg/state"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Each wrapper is saved as a shell: what it wraps, and its pointers to other shells.
// gVisor makes most NICs anew, but saves a guest's TUN and TAP devices.

// loading is what RegisterState was given.
var loading struct {
	configure Configure
	postpone  func(func())
}

// RegisterState makes this package's types known to gVisor's checkpoints.
func RegisterState(configure Configure, postpone func(func())) {
	loading.configure, loading.postpone = configure, postpone
	for _, t := range []state.Type{(*Protocol)(nil), (*ndpHook)(nil), (*Socket)(nil), (*NIC)(nil), (*egress)(nil), (*resultDeliveries)(nil), (*endpoint)(nil)} {
		state.Register(t)
	}
}

// Transfer saves or loads the fields that StateFields names, given pointers to them.
func Transfer(slot func(int, any), fields ...any) {
	for i, field := range fields {
		slot(i, field)
	}
}

func (*Protocol) StateTypeName() string    { return "tapmld/netstack.Protocol" }
func (*Protocol) StateFields() []string    { return []string{"innerProtocol", "Stack"} }
func (p *Protocol) StateSave(s state.Sink) { Transfer(s.Save, &p.innerProtocol, &p.Stack) }
func (p *Protocol) StateLoad(_ context.Context, s state.Source) {
	Transfer(s.Load, &p.innerProtocol, &p.Stack)
	p.configure = loading.configure
}

func (*ndpHook) StateTypeName() string    { return "tapmld/netstack.ndpHook" }
func (*ndpHook) StateFields() []string    { return []string{"protocol"} }
func (h *ndpHook) StateSave(s state.Sink) { s.Save(0, &h.protocol) }
func (h *ndpHook) StateLoad(_ context.Context, s state.Source) {
	s.Load(0, &h.protocol)
	h.NDPDispatcher = noDispatcher{}
}

func (*Socket) StateTypeName() string       { return "tapmld/netstack.Socket" }
func (*Socket) StateFields() []string       { return []string{"Protocol"} }
func (s *Socket) StateSave(sink state.Sink) { sink.Save(0, &s.Protocol) }
func (s *Socket) StateLoad(_ context.Context, source state.Source) {
	source.Load(0, &s.Protocol)
	s.ID = filter.SocketID(lastSocketID.Add(1))
}

func (*NIC) StateTypeName() string { return "tapmld/netstack.NIC" }
func (*NIC) StateFields() []string { return []string{"Protocol", "Device", "IP", "egress", "attached"} }
func (nic *NIC) StateSave(s state.Sink) {
	Transfer(s.Save, &nic.Protocol, &nic.Device, &nic.IP, &nic.egress, &nic.attached.groups)
}
func (nic *NIC) StateLoad(_ context.Context, s state.Source) {
	Transfer(s.Load, &nic.Protocol, &nic.Device, &nic.IP, &nic.egress, &nic.attached.groups)
}

func (*egress) StateTypeName() string { return "tapmld/netstack.egress" }
func (*egress) StateFields() []string { return []string{"NetworkInterface", "id", "loopback", "nic"} }
func (e *egress) StateSave(s state.Sink) {
	Transfer(s.Save, &e.NetworkInterface, &e.id, &e.loopback, &e.nic)
}
func (e *egress) StateLoad(_ context.Context, s state.Source) {
	Transfer(s.Load, &e.NetworkInterface, &e.id, &e.loopback, &e.nic)
}

func (*resultDeliveries) StateTypeName() string { return "tapmld/netstack.resultDeliveries" }
func (*resultDeliveries) StateFields() []string {
	return []string{"TransportDispatcher", "nic", "next"}
}
func (d *resultDeliveries) StateSave(s state.Sink) {
	Transfer(s.Save, &d.TransportDispatcher, &d.nic, &d.next)
}
func (d *resultDeliveries) StateLoad(_ context.Context, s state.Source) {
	Transfer(s.Load, &d.TransportDispatcher, &d.nic, &d.next)
}

func (*endpoint) StateTypeName() string    { return "tapmld/netstack.endpoint" }
func (*endpoint) StateFields() []string    { return []string{"nic", "transport"} }
func (e *endpoint) StateSave(s state.Sink) { Transfer(s.Save, &e.nic, &e.transport) }
func (e *endpoint) StateLoad(_ context.Context, s state.Source) {
	Transfer(s.Load, &e.nic, &e.transport)
	loading.postpone(func() { e.init(e.nic, e.transport) })
}

// Restore implements stack.RestorableNetworkEndpoint. The new node learns all that the
// inner endpoint knows.
func (e *endpoint) Restore() {
	e.nic.Protocol.nics.add(e.nic)
	e.reconfigure(func() {
		e.innerEndpoint.(interface{ Restore() }).Restore() //nolint:forcetypeassert // Tested on runsc's gVisor.
		if e.Enabled() {
			e.nic.Do((*node.Node).Enable)
		}
		if e.Forwarding() {
			e.setRouterGroups(true)
		}
		for _, a := range e.PermanentAddresses() {
			e.restoreAddress(a.Address)
		}
	})
}

func (e *endpoint) restoreAddress(a tcpip.Address) {
	if !header.IsV6UnicastAddress(a) {
		return
	}
	usable := e.AcquireAssignedAddress(a, false, stack.NeverPrimaryEndpoint, true) != nil
	e.nic.Do(func(n *node.Node, now sched.Time) {
		if n.AddAddress(now, a.As16()); usable {
			n.ConfirmAddress(now, a.As16())
		}
	})
}
