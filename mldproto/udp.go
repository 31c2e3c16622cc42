package mldproto

import (
	"fmt"
	"net"
	"syscall"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/udp"
)

// NewUDPProtocol takes the place of udp.NewProtocol in a stack that has
// [NewProtocol]. Every IPv6 UDP endpoint of the stack then has source filters of
// its own, which apply before its queue; [FiltersOf] leads to them. An endpoint
// whose filters are never touched behaves as netstack's do, and so do IPv4 and
// unicast. It also lets a [Conn] receive at a fraction of the cost.
func NewUDPProtocol(s *stack.Stack) stack.TransportProtocol { return udp.NewProtocol(s) }

// Filters is the source filters of one netstack UDP endpoint. They hold through
// Bind, Connect and Disconnect, and go when the endpoint is closed. The
// endpoint's own AddMembershipOption is the same as JoinGroup.
type Filters struct{ socket }

// FiltersOf returns the filters of an IPv6 endpoint of [NewUDPProtocol], even under
// another wrapper, or of one that [AdoptUDP] returned. For any other it fails with
// [ErrNoFilters].
func FiltersOf(ep tcpip.Endpoint) (*Filters, error) {
	ours := udp.EndpointOf(ep)
	if ours == nil {
		return nil, errnoError{ErrNoFilters, syscall.ENOPROTOOPT}
	}
	return &Filters{socket{ours.Socket}}, nil
}

// FiltersAt is [FiltersOf] for a socket that hides its endpoint, as those of
// package gonet do. It takes the socket's LocalAddr, and fails with [ErrNoFilters]
// unless exactly one socket has that.
func FiltersAt(s *stack.Stack, local net.Addr) (*Filters, error) {
	p, err := netstack.ProtocolOf(s)
	if err != nil {
		return nil, err
	}
	at, _ := local.(*net.UDPAddr)
	if at == nil {
		return nil, fmt.Errorf("%w: %v is not a UDP address", ErrBadAddress, local)
	}
	found := udp.EndpointsAt(p, tcpip.FullAddress{Addr: tcpip.AddrFromSlice(at.IP.To16()), Port: at.AddrPort().Port()})
	if len(found) != 1 {
		return nil, fmt.Errorf("%w: %d such endpoints are at %v", ErrNoFilters, len(found), local)
	}
	return FiltersOf(found[0])
}

// AdoptUDP gives filters to an endpoint that netstack made past [NewUDPProtocol],
// as a udp.ForwarderRequest does. Call it before anything else, and from then on
// use only the endpoint that it returns. An IPv4 endpoint comes back as it is.
func AdoptUDP(s *stack.Stack, ep tcpip.Endpoint) (tcpip.Endpoint, error) {
	p, err := netstack.ProtocolOf(s)
	if err != nil {
		return nil, err
	}
	switch info, _ := ep.Info().(*stack.TransportEndpointInfo); {
	case info == nil || info.TransProto != header.UDPProtocolNumber:
		return nil, fmt.Errorf("%w: it is not a UDP endpoint", ErrNoFilters)
	case info.NetProto != header.IPv6ProtocolNumber:
		return ep, nil
	}
	adopted, _, stackErr := udp.Adopt(p, ep)
	if stackErr != nil {
		return nil, fmt.Errorf("adopt a UDP endpoint: %w", bindError(stackErr))
	}
	return adopted, nil
}

// SetMulticastAll is Linux's IPV6_MULTICAST_ALL. While it is on, which is the
// default, a group that the endpoint has no filter for reaches it if any other
// socket has joined that group on the NIC.
func (f *Filters) SetMulticastAll(on bool) { f.filters.SetAdmitsAll(on) }

// MulticastAll returns what [Filters.SetMulticastAll] set.
func (f *Filters) MulticastAll() bool { return f.filters.AdmitsAll() }
