package daemon

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// sender is the socket of "tapmld send", opened on first use.
type sender struct {
	mu   sync.Mutex
	conn *mldproto.Conn
}

// Send implements control.Instance.
func (in *instance) Send(request control.Send) (control.Sent, error) {
	if !request.Group.IsMulticast() || request.Group.Unmap().Is4() {
		return control.Sent{}, fmt.Errorf("%v is not an IPv6 multicast group", request.Group)
	}
	route, routeErr := in.host.Stack().FindRoute(stack.NIC, tcpip.Address{}, tcpip.AddrFrom16(request.Group.As16()), header.IPv6ProtocolNumber, false)
	if routeErr != nil {
		return control.Sent{}, fmt.Errorf("no address to send from; is %s up?", in.TAP)
	}
	defer route.Release()
	sent := control.Sent{Source: netip.AddrFrom16(route.LocalAddress().As16()), Port: cmp.Or(request.Port, in.Port)}

	s := &in.sender
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conn == nil {
		conn, err := in.host.ListenUDP(0)
		if err != nil {
			return sent, err
		}
		s.conn = conn
	}
	// Our own sockets should count only what has crossed the link.
	if err := cmp.Or(s.conn.SetMulticastLoopback(false), s.conn.SetMulticastHopLimit(cmp.Or(request.HopLimit, 1))); err != nil {
		return sent, err
	}
	_, err := s.conn.WriteTo(request.Payload, net.UDPAddrFromAddrPort(netip.AddrPortFrom(request.Group, sent.Port)))
	return sent, err
}
