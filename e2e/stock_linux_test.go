package e2e

import (
	"cmp"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/tapdev"
)

func (n node) openTAP(name string) (device *tapdev.Device) {
	n.Helper()
	n.do(func() (err error) {
		device, err = tapdev.Open(name, tapdev.Options{})
		return err
	})
	n.Cleanup(device.Close)
	return device
}

func address(text string) tcpip.Address { return tcpip.AddrFrom16(ip(text).As16()) }

func (n node) check(err tcpip.Error) {
	n.Helper()
	if err != nil {
		n.Fatal(err)
	}
}

// addStockHost puts an unchanged netstack on a new port of the bridge, as NIC 1.
func (n node) addStockHost(port string, withMLD bool, ownAddress string) *stack.Stack {
	n.Helper()
	device := n.openTAP(port)
	n.do(func() error { return cmp.Or(lab.AddPort(port), lab.AwaitRunning(port)) })
	s := stack.New(stack.Options{NetworkProtocols: []stack.NetworkProtocolFactory{
		ipv6.NewProtocolWithOptions(ipv6.Options{MLD: ipv6.MLDOptions{Enabled: withMLD}}),
	}})
	n.Cleanup(s.Destroy)
	n.check(s.CreateNIC(1, device))
	n.check(s.AddProtocolAddress(1, tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: address(ownAddress).WithPrefix()}, stack.AddressProperties{}))
	s.AddRoute(tcpip.Route{Destination: header.IPv6EmptySubnet, NIC: 1})
	return s
}
