// Package vxlan carries multicast across a network that has only unicast, such as a
// VPN, by putting each frame in a UDP datagram (RFC 7348). All that it needs of that
// network is a [net.PacketConn], over IPv4 or IPv6.
//
// Each peer has one [Link], to its hub. A [Hub] makes each peer that it hears a
// downstream link of a gateway, so a peer gets just the channels that it has joined.
// A peer is known by its IP address, and all nodes listen on the same UDP port.
//
// VXLAN neither encrypts nor authenticates. Use it inside a VPN that does both, and
// that lets no peer send from another's address. Close a hub, host or gateway before the
// VPN, so that its leaves get out.
//
// # wireguard-go's netstack
//
// Leave Link.Proxy.NonBlocking off, because its writes wait for the device. At the end call
// the device's Down, and then its Close: it panics if it is closed while it answers a
// packet, as it does for a closed port.
package vxlan

import (
	"cmp"
	"fmt"

	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// DefaultPort is the UDP port that is assigned to VXLAN.
const DefaultPort = 4789

const (
	defaultVNI = 1
	maxVNI     = 1<<24 - 1

	defaultMTU = 1500
	maxMTU     = 65535 - header.IPv4MinimumSize - header.UDPMinimumSize - headerSize - header.EthernetMinimumSize
)

// Options sets up a hub or a peer, which must agree on the VNI. Zero values are the defaults.
type Options struct {
	// VNI names the VXLAN segment, from 1 to 16,777,215. The default is 1.
	VNI uint32

	// MTU is the size of the largest IPv6 packet that is sent, and is at least 1,280.
	// The default is 1,500, so that whatever an Ethernet delivers can be passed on.
	//
	// A packet grows by 50 bytes inside IPv4, and by 70 inside IPv6. If it is then too
	// large for the VPN, the IP layer under the PacketConn fragments it.
	MTU uint32

	// AsymmetricRoutes lets a datagram come by any interface, for a node whose routes to
	// the others do not lead back the way that they send. Anyone who can reach the node
	// from outside the VPN can then pose as one of them.
	//
	// Without it, a [net.UDPConn] on Linux hears a datagram only if it came by an interface
	// that leads to its source. Any other PacketConn must itself hear only the VPN.
	AsymmetricRoutes bool
}

// withDefaults checks the options, and fills in those that are zero.
func (o Options) withDefaults() (Options, error) {
	o.VNI, o.MTU = cmp.Or(o.VNI, defaultVNI), cmp.Or(o.MTU, defaultMTU)
	if o.VNI > maxVNI {
		return o, fmt.Errorf("the VNI is %d, but must be from 1 to %d", o.VNI, maxVNI)
	}
	if o.MTU < header.IPv6MinimumMTU || o.MTU > maxMTU {
		return o, fmt.Errorf("the MTU is %d, but must be from %d to %d", o.MTU, header.IPv6MinimumMTU, maxMTU)
	}
	return o, nil
}
