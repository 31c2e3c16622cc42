package stack

import (
	"fmt"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// attachment is one link of a host or a gateway, with all that configures it.
type attachment struct {
	hostLink
	static []netip.Prefix
	mld    *mldproto.Interface
}

// newAttachment checks the addresses, and touches neither the link nor a stack.
func newAttachment(n *nic, link netstack.LinkEndpoint, options Options, id func() interfaceID, clock tcpip.Clock) (*attachment, error) {
	static, err := withLinkLocal(options.Addresses, link, id)
	if err != nil {
		return nil, err
	}
	return &attachment{hostLink: hostLink{LinkEndpoint: link, nic: n, config: newAutoconfig(n, link, static, options, clock)}, static: static}, nil
}

// attach makes a NIC of endpoint, which is a or a wrapper of it. The NIC is disabled
// at first, so that nothing is sent before all addresses are known.
func (a *attachment) attach(s *netstack.Stack, endpoint netstack.LinkEndpoint, name string) (err error) {
	if err := s.CreateNICWithOptions(a.nic.id, endpoint, netstack.NICOptions{Name: name, Disabled: true, QDisc: discipline{&a.hostLink}}); err != nil {
		return fmt.Errorf("attach the link: %v", err)
	}
	if err := a.nic.bind(s); err != nil {
		return fmt.Errorf("find IPv6 on the link: %v", err)
	}
	if !a.config.skipDAD {
		a.nic.ip.SetDADConfigurations(netstack.DefaultDADConfigurations())
	}
	if !a.nic.downstream {
		a.leadToNetwork()
	}
	for _, p := range a.static {
		if err := a.nic.addAddress(p); err != nil {
			return err
		}
		// Link-local routes would only lengthen the table of a gateway with many links.
		if !a.nic.downstream || !p.Addr().IsLinkLocalUnicast() {
			a.nic.addRoute(p)
		}
	}
	if a.mld, err = mldproto.InterfaceOf(s, a.nic.id); err != nil {
		return err
	}
	if notifier, ok := a.LinkEndpoint.(interface{ OnLinkUp(f func()) }); ok {
		notifier.OnLinkUp(func() {
			a.mld.Announce()
			a.config.linkUp()
		})
	}
	return nil
}

// leadToNetwork has the link heed routers, and take what has no other way to go.
func (a *attachment) leadToNetwork() {
	ndp := ipv6.DefaultNDPConfigurations()
	ndp.AutoGenTempGlobalAddresses = false
	ndp.MaxRtrSolicitations = 0           // The solicitor sends them.
	ndp.AutoGenAddressConflictRetries = 3 // This applies only to random addresses.
	a.nic.ip.SetNDPConfigurations(ndp)

	a.nic.addRoute(netip.MustParsePrefix("ff00::/8"))
	if a.Capabilities()&netstack.CapabilityResolutionRequired == 0 {
		// A tunnel has no neighbours to choose between.
		a.nic.addRoute(netip.MustParsePrefix("::/0"))
	}
}

func (a *attachment) enable() error {
	if err := a.nic.stack.EnableNIC(a.nic.id); err != nil {
		return fmt.Errorf("enable the link: %v", err)
	}
	return nil
}
