package stack

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// sharesMAC reports whether the machine's kernel uses the link's MAC too.
func sharesMAC(link netstack.LinkEndpoint) bool {
	shared, ok := link.(interface{ SharesMAC() bool })
	return ok && shared.SharesMAC()
}

// ownsMAC reports whether the link has a MAC that addresses may be made from.
func ownsMAC(link netstack.LinkEndpoint) bool {
	return header.IsValidUnicastEthernetAddress(link.LinkAddress()) && !sharesMAC(link)
}

// refuseKernelAddresses fails if the kernel has one of the addresses, or would
// make it from the MAC. Duplicate address detection cannot find that out, because
// the kernel does not hear what we send on its own interface.
func refuseKernelAddresses(addresses []netip.Prefix, mac tcpip.LinkAddress) error {
	taken := kernelAddresses(mac)
	for _, p := range addresses {
		a := p.Addr()
		derived := header.IsValidUnicastEthernetAddress(mac) &&
			[header.IIDSize]byte(a.AsSlice()[header.IIDOffsetInIPv6Address:]) == header.EthernetAddressToModifiedEUI64(mac)
		if derived || slices.Contains(taken, a) {
			return fmt.Errorf("%w: %v belongs to this machine's kernel, which shares the link; choose another", mldproto.ErrBadAddress, a)
		}
	}
	return nil
}

// kernelAddresses returns the addresses of the machine's interfaces that have the
// MAC. It returns none in a sandbox that may not list them.
func kernelAddresses(mac tcpip.LinkAddress) (list []netip.Addr) {
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		if tcpip.LinkAddress(i.HardwareAddr) != mac {
			continue
		}
		addresses, _ := i.Addrs()
		for _, a := range addresses {
			if p, err := netip.ParsePrefix(a.String()); err == nil {
				list = append(list, p.Addr())
			}
		}
	}
	return list
}

// silenceClosedPorts stops TCP resets and "port unreachable" errors. If the kernel
// is later given an address of ours, they would break its connections.
func silenceClosedPorts(s *netstack.Stack) {
	drop := func(netstack.TransportEndpointID, *netstack.PacketBuffer) bool { return true }
	s.SetTransportProtocolHandler(header.TCPProtocolNumber, drop)
	s.SetTransportProtocolHandler(header.UDPProtocolNumber, drop)
}
