package netstack

import (
	"io"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/ports"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// sharedPort is the flags of a socket with SO_REUSEADDR and SO_REUSEPORT.
var (
	sharedPort = ports.Flags{MostRecent: true, LoadBalanced: true}
	ipv6Only   = []tcpip.NetworkProtocolNumber{header.IPv6ProtocolNumber}
)

// BindUDP binds ep to a shared port, behind a gate with the filters of socket.
// It returns the port, and a function that takes the gate away. Closing the stack
// calls abort.
func BindUDP(ep tcpip.Endpoint, port uint16, socket *Socket, abort func()) (uint16, func(), tcpip.Error) {
	s, options := socket.protocol.stack, ep.SocketOptions()
	options.SetV6Only(true)
	options.SetIPv6ReceivePacketInfo(true)
	options.SetReuseAddress(true)
	options.SetReusePort(true)
	if port == 0 {
		// With the flags above, netstack would count a shared port as free.
		reservation := ports.Reservation{Networks: ipv6Only, Transport: header.UDPProtocolNumber}
		free, err := s.ReservePort(s.SecureRNG(), reservation, nil)
		if err != nil {
			return 0, nil, err
		}
		port, reservation.Port = free, free
		s.ReleasePort(reservation)
	}
	if err := ep.Bind(tcpip.FullAddress{Port: port}); err != nil {
		return 0, nil, err
	}

	bound, ok := ep.(stack.TransportEndpoint)
	if !ok {
		return 0, nil, &tcpip.ErrNotSupported{}
	}
	g, id := &gate{bound, socket, abort}, stack.TransportEndpointID{LocalPort: port}
	s.UnregisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, id, bound, sharedPort, 0)
	for { // Drop what came in unfiltered.
		if _, err := ep.Read(io.Discard, tcpip.ReadOptions{}); err != nil {
			break
		}
	}
	remove := func() { s.UnregisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, id, g, sharedPort, 0) }
	return port, remove, s.RegisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, id, g, sharedPort, 0)
}
