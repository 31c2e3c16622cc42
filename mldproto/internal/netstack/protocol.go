// Package netstack wraps netstack's IPv6. It tells each NIC's node what netstack does,
// and leads packets to those who want them; datapath.go follows one from the link. It
// applies no rule of MLD itself, and knows UDP and proxies only by hooks.go.
//
// Locks are taken in this order: a UDP binding's; a Socket's; an endpoint's or its
// attachments'; netstack's own; a proxy's; one pump's; then those of the tables and
// queues. So netstack is never called from inside [NIC.Do].
package netstack

import (
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/node"
)

// The errors of a call on something that is not there.
var (
	ErrUnknownNIC   = errors.New("unknown NIC")
	ErrNotInstalled = errors.New("the stack has no mldproto: put mldproto.NewProtocol in its NetworkProtocols")
)

// innerProtocol is all that netstack's IPv6 protocol implements. Netstack finds
// features by type assertion, so a method missing here turns one off in silence.
type innerProtocol interface {
	stack.MulticastForwardingNetworkProtocol
	stack.RejectIPv6WithHandler
	OnReassemblyTimeout(*stack.PacketBuffer)
	DefaultTTL() uint8
	SetDefaultTTL(uint8)
}

// Protocol wraps netstack's IPv6, whose own MLD is off.
type Protocol struct {
	innerProtocol
	Stack   *stack.Stack
	Sockets Sockets // set as the stack is made, if its UDP is ours

	configure Configure
	nics      registry
	closed    atomic.Bool
}

// Configure returns the settings of a new NIC.
type Configure func(*stack.Stack, tcpip.NICID) node.Config

// NewProtocol returns IPv6 for s.
func NewProtocol(s *stack.Stack, ip ipv6.Options, configure Configure) *Protocol {
	p := &Protocol{Stack: s, configure: configure}
	ip.MLD = ipv6.MLDOptions{}
	ip.NDPDisp = newNDPHook(p, ip.NDPDisp)
	p.innerProtocol = ipv6.NewProtocolWithOptions(ip)(s).(innerProtocol) //nolint:forcetypeassert // Tested on each supported gVisor.
	return p
}

// ProtocolOf returns the IPv6 of s, if it is ours and s is not closed.
func ProtocolOf(s *stack.Stack) (*Protocol, error) {
	p, ok := s.NetworkProtocolInstance(ipv6.ProtocolNumber).(*Protocol)
	switch {
	case !ok:
		return nil, ErrNotInstalled
	case p.closed.Load():
		return nil, net.ErrClosed
	}
	return p, nil
}

// NewEndpoint implements stack.NetworkProtocol.
func (p *Protocol) NewEndpoint(inner stack.NetworkInterface, dispatcher stack.TransportDispatcher) stack.NetworkEndpoint {
	e := newEndpoint(p, inner, dispatcher)
	p.nics.add(e.nic)
	return e
}

// ParseAddresses implements stack.NetworkProtocol. Netstack calls it for every packet,
// and passing the call on would cost more than the work.
func (*Protocol) ParseAddresses(ip []byte) (source, destination tcpip.Address) {
	return header.IPv6(ip).SourceAddress(), header.IPv6(ip).DestinationAddress()
}

// Close implements stack.NetworkProtocol. It sends the leaves of every NIC.
func (p *Protocol) Close() {
	p.closed.Store(true)
	AtOnce(p.nics.all(), (*NIC).shutDown)
	p.innerProtocol.Close()
}

// NIC returns the NIC that has an ID.
func (p *Protocol) NIC(id tcpip.NICID) (*NIC, error) {
	if p.closed.Load() {
		return nil, net.ErrClosed
	}
	if nic := p.nics.get(id); nic != nil {
		return nic, nil
	}
	return nil, unknownNIC(id)
}

// Find is NIC for the way of a packet. It returns nil if there is none.
func (p *Protocol) Find(id tcpip.NICID) *NIC { return p.nics.get(id) }

// routeTo returns the NIC of the first route to a group, or zero. Unlike FindRoute,
// it needs no address to send from.
func (p *Protocol) routeTo(group addr.Addr) tcpip.NICID {
	for _, route := range p.Stack.GetRouteTable() {
		if route.Destination.Contains(tcpip.AddrFrom16(group)) && p.Stack.CheckNIC(route.NIC) {
			return route.NIC
		}
	}
	return 0
}

// Zone returns the ID of the NIC that has a name or a number.
func (p *Protocol) Zone(zone string) (tcpip.NICID, error) {
	if nic := p.nics.find(zone); nic != nil {
		return nic.id, nil
	}
	return 0, fmt.Errorf("%w %q", ErrUnknownNIC, zone)
}

func unknownNIC(id tcpip.NICID) error { return fmt.Errorf("%w %d", ErrUnknownNIC, id) }
