package demo

import (
	"fmt"
	"net"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/loopback"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"

	"github.com/tapmld/tapmld/stack/vxlan"
)

// memoryVPN stands in for a VPN: it is a netstack that has every node's address, and
// passes unicast UDP between them.
type memoryVPN struct{ *netstack.Stack }

const vpnNIC = 1

func newMemoryVPN() (memoryVPN, error) {
	v := memoryVPN{netstack.New(netstack.Options{
		NetworkProtocols:   []netstack.NetworkProtocolFactory{ipv4.NewProtocol},
		TransportProtocols: []netstack.TransportProtocolFactory{udp.NewProtocol},
	})}
	if err := v.CreateNIC(vpnNIC, loopback.New()); err != nil {
		v.Destroy()
		return v, fmt.Errorf("make the VPN: %v", err)
	}
	v.AddRoute(tcpip.Route{Destination: header.IPv4EmptySubnet, NIC: vpnNIC})
	return v, nil
}

// addNode returns a new node's socket on VXLAN's port.
func (v memoryVPN) addNode(address netip.Addr) (net.PacketConn, error) {
	a := tcpip.AddrFrom4(address.As4())
	if err := v.AddProtocolAddress(vpnNIC, tcpip.ProtocolAddress{Protocol: ipv4.ProtocolNumber, AddressWithPrefix: a.WithPrefix()}, netstack.AddressProperties{}); err != nil {
		return nil, fmt.Errorf("add %v to the VPN: %v", address, err)
	}
	return gonet.DialUDP(v.Stack, &tcpip.FullAddress{Addr: a, Port: vxlan.DefaultPort}, nil, ipv4.ProtocolNumber)
}
