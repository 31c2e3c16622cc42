package multicast

import (
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// ChooseIPv4Link has a datagram to an IPv4 group leave on the link that its IP_PKTINFO
// names, if any. Without this, avahi tells the LAN what it meant for the loopback, and
// its name resolves to 127.0.0.1 there. The destination may be nil.
func ChooseIPv4Link(endpoint tcpip.Endpoint, to *tcpip.FullAddress, link int32) error {
	if to == nil || link == 0 || !header.IsV4MulticastAddress(to.Addr) {
		return nil
	}
	if links, ok := endpoint.(tcpip.SocketOptionsHandler); ok && !links.HasNIC(link) {
		return unix.ENODEV
	}
	to.NIC = tcpip.NICID(link)
	return nil
}
