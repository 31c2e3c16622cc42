package multicast

import (
	"cmp"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/atomicbitops"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// sender wraps an IPv6 endpoint for datagrams, and chooses the link and the source of
// each one as Linux does.
type sender struct {
	tcpip.Endpoint
	stack *stack.Stack

	multicastLink atomicbitops.Int32 // IPV6_MULTICAST_IF
	defaultLink   atomicbitops.Int32 // of the option IPV6_PKTINFO, whose address Linux ignores
	peerLink      atomicbitops.Int32 // the scope of the group that Connect was given last
}

// NeedsScope reports whether an address is a group that means nothing without a link.
// Linux then heeds the scope ID of a socket address.
func NeedsScope(a tcpip.Address) bool {
	if !header.IsV6MulticastAddress(a) {
		return false
	}
	scope := header.V6MulticastScope(a)
	return scope == header.IPv6InterfaceLocalMulticastScope || scope == header.IPv6LinkLocalMulticastScope
}

func (s *sender) setMulticastLink(link tcpip.NICID) error {
	switch device := s.device(); {
	case link == 0:
	case !s.stack.HasNIC(link):
		return unix.ENODEV
	case device != 0 && device != link:
		return unix.EINVAL
	}
	s.multicastLink.Store(int32(link))
	return nil
}

func (s *sender) setDefaultLink(link tcpip.NICID) error {
	if device := s.device(); device != 0 && device != link {
		return unix.EINVAL
	}
	s.defaultLink.Store(int32(link))
	return nil
}

// device returns the link that the socket is tied to, by SO_BINDTODEVICE or by the
// scope of its own address or its peer's.
func (s *sender) device() tcpip.NICID {
	device := tcpip.NICID(s.SocketOptions().GetBindToDevice())
	if info, ok := s.Info().(*stack.TransportEndpointInfo); ok {
		return cmp.Or(device, info.BindNICID, s.peerOf(info).NIC)
	}
	return device
}

// peerOf returns the address that a socket is connected to, with a NIC if that is its scope.
func (s *sender) peerOf(info *stack.TransportEndpointInfo) tcpip.FullAddress {
	peer := tcpip.FullAddress{Addr: info.ID.RemoteAddress, Port: info.ID.RemotePort}
	if NeedsScope(peer.Addr) {
		peer.NIC = tcpip.NICID(s.peerLink.Load())
	} else if header.IsV6LinkLocalUnicastAddress(peer.Addr) {
		peer.NIC = info.RegisterNICID
	}
	return peer
}

// source returns the IPv6 address that Bind or Connect gave the socket to send from, if any.
func (s *sender) source() tcpip.Address {
	if local, _ := s.GetLocalAddress(); isIPv6Address(local.Addr) && !header.IsV6MulticastAddress(local.Addr) {
		return local.Addr
	}
	return tcpip.Address{}
}

// Bind implements tcpip.Endpoint. A socket that binds to a group on one link hears no other.
func (s *sender) Bind(local tcpip.FullAddress) tcpip.Error {
	if !NeedsScope(local.Addr) {
		return s.Endpoint.Bind(local)
	}
	options := s.SocketOptions()
	before := options.GetBindToDevice()
	if local.NIC = cmp.Or(local.NIC, tcpip.NICID(before)); local.NIC == 0 {
		return &tcpip.ErrInvalidOptionValue{}
	}
	if err := options.SetBindToDevice(int32(local.NIC)); err != nil {
		return err
	}
	err := s.Endpoint.Bind(local)
	if err != nil {
		_ = options.SetBindToDevice(before) // It fails only if that link is gone.
	}
	return err
}

// Connect implements tcpip.Endpoint.
func (s *sender) Connect(peer tcpip.FullAddress) tcpip.Error {
	if !header.IsV6MulticastAddress(peer.Addr) {
		return s.Endpoint.Connect(peer)
	}
	device, multicastLink := s.device(), tcpip.NICID(s.multicastLink.Load())
	link := cmp.Or(device, tcpip.NICID(s.defaultLink.Load()), multicastLink)
	if NeedsScope(peer.Addr) {
		if link = cmp.Or(peer.NIC, device, multicastLink); link == 0 || device != 0 && device != link {
			return &tcpip.ErrInvalidOptionValue{}
		}
	}
	if link != 0 && !s.stack.CheckNIC(link) {
		return &tcpip.ErrNetworkUnreachable{}
	}
	peer.NIC = link
	if source := s.source(); source.Len() != 0 { // Netstack connects only on the source's link. Write chooses anew.
		peer.NIC = s.stack.CheckLocalAddress(device, header.IPv6ProtocolNumber, source)
	}
	err := s.Endpoint.Connect(peer)
	if err == nil {
		s.peerLink.Store(int32(link))
	}
	return err
}

// GetRemoteAddress implements tcpip.Endpoint.
func (s *sender) GetRemoteAddress() (tcpip.FullAddress, tcpip.Error) {
	peer, err := s.Endpoint.GetRemoteAddress()
	if NeedsScope(peer.Addr) {
		peer.NIC = tcpip.NICID(s.peerLink.Load())
	}
	return peer, err
}

// Write implements tcpip.Endpoint.
func (s *sender) Write(payload tcpip.Payloader, options tcpip.WriteOptions) (int64, tcpip.Error) {
	var to tcpip.FullAddress
	if options.To != nil {
		to = *options.To
	} else if info, ok := s.Info().(*stack.TransportEndpointInfo); ok {
		to = s.peerOf(info)
	}
	control, defaultLink := &options.ControlMessages, tcpip.NICID(s.defaultLink.Load())
	toGroup := header.IsV6MulticastAddress(to.Addr)
	if !isIPv6Address(to.Addr) || !toGroup && !control.HasIPv6PacketInfo && defaultLink == 0 {
		control.HasIPv6PacketInfo = false
		return s.Endpoint.Write(payload, options)
	}

	way := tcpip.IPv6PacketInfo{NIC: cmp.Or(to.NIC, s.device(), defaultLink), Addr: s.source()}
	if control.HasIPv6PacketInfo {
		if err := s.heed(&way, control.IPv6PacketInfo); err != nil {
			return 0, err
		}
	}
	if toGroup {
		way.NIC = cmp.Or(way.NIC, tcpip.NICID(s.multicastLink.Load()))
	}
	switch {
	case way.Addr.Len() == 0:
	case toGroup:
		if way.NIC == 0 {
			way.NIC = routeTo(s.stack, to.Addr)
		}
		if !s.stack.CheckNIC(way.NIC) {
			return 0, &tcpip.ErrNetworkUnreachable{}
		}
		if borrowed := s.borrow(way); borrowed != nil {
			defer borrowed.DecRef()
		}
	case s.stack.CheckLocalAddress(way.NIC, header.IPv6ProtocolNumber, way.Addr) == 0:
		if header.IsV6LinkLocalUnicastAddress(to.Addr) {
			return 0, &tcpip.ErrNetworkUnreachable{} // On the source's link, that is another machine.
		}
		way.NIC = 0 // Neighbour discovery works only on the source's own link.
	}

	// Given a source alone, netstack makes none of its own checks of the link.
	to.NIC, options.To = way.NIC, &to
	control.HasIPv6PacketInfo, control.IPv6PacketInfo = true, tcpip.IPv6PacketInfo{Addr: way.Addr}
	return s.Endpoint.Write(payload, options)
}

// heed changes a datagram's way as its IPV6_PKTINFO asks, with Linux's checks in Linux's order.
func (s *sender) heed(way *tcpip.IPv6PacketInfo, asked tcpip.IPv6PacketInfo) tcpip.Error {
	if asked.NIC != 0 && way.NIC != 0 && asked.NIC != way.NIC {
		return &tcpip.ErrInvalidOptionValue{}
	}
	if way.NIC = cmp.Or(asked.NIC, way.NIC); way.NIC != 0 && !s.stack.HasNIC(way.NIC) {
		return &tcpip.ErrUnknownDevice{}
	}
	if asked.Addr.Unspecified() {
		return nil
	}
	var owner tcpip.NICID // Any link may have a global address.
	isLinkLocal := header.IsV6LinkLocalUnicastAddress(asked.Addr)
	if isLinkLocal || asked.Addr == header.IPv6Loopback {
		owner = way.NIC
	}
	if isLinkLocal && owner == 0 || s.stack.CheckLocalAddress(owner, header.IPv6ProtocolNumber, asked.Addr) == 0 {
		return &tcpip.ErrInvalidOptionValue{}
	}
	way.Addr = asked.Addr
	return nil
}

// borrow lets a link send from another's address until the result is released. Linux
// sends from the address of any link, and netstack only from a link's own. It returns
// nil if the link or the address is gone. A link that has the address may only have it on
// another socket's loan, so that is no reason to do without.
func (s *sender) borrow(way tcpip.IPv6PacketInfo) stack.AddressEndpoint {
	if s.stack.CheckLocalAddress(0, header.IPv6ProtocolNumber, way.Addr) == 0 {
		return nil
	}
	ip, _ := s.stack.GetNetworkEndpoint(way.NIC, header.IPv6ProtocolNumber)
	addresses, ok := ip.(stack.AddressableEndpoint)
	if !ok {
		return nil
	}
	return addresses.AcquireAssignedAddress(way.Addr, true, stack.NeverPrimaryEndpoint, false)
}

func isIPv6Address(a tcpip.Address) bool {
	return a.Len() == header.IPv6AddressSize && !header.IsV4MappedAddress(a)
}
