package main

import (
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun/netstack"

	"github.com/tapmld/tapmld/stack/vxlan"
)

// node is an ordinary wireguard-go device, which knows nothing of multicast.
type node struct {
	*device.Device
	address netip.Addr
	conn    net.PacketConn // inside the VPN, on VXLAN's port
	bind    *loopbackBind
	key     *ecdh.PrivateKey
}

func newNode(address netip.Addr) (_ *node, err error) {
	n := &node{address: address, bind: new(loopbackBind)}
	if n.key, err = ecdh.X25519().GenerateKey(rand.Reader); err != nil {
		return nil, err
	}
	tun, network, err := netstack.CreateNetTUN([]netip.Addr{address}, nil, device.DefaultMTU)
	if err != nil {
		return nil, err
	}
	n.Device = device.NewDevice(tun, n.bind, device.NewLogger(device.LogLevelSilent, ""))
	n.conn, err = network.ListenUDPAddrPort(netip.AddrPortFrom(address, vxlan.DefaultPort))
	if err = errors.Join(err, n.IpcSet(fmt.Sprintf("private_key=%x\n", n.key.Bytes())), n.Up()); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// Close takes the device down first, as wireguard-go's netstack panics if it is closed
// while it answers a packet.
func (n *node) Close() {
	_ = n.Down() // Close tries again.
	n.Device.Close()
}

// connect lets each of the two send from its own address and no other. That is what
// keeps one peer from speaking for another.
func connect(peer, hub *node) error {
	entry := func(n *node) string {
		return fmt.Sprintf("public_key=%x\nallowed_ip=%v/%d\n", n.key.PublicKey().Bytes(), n.address, n.address.BitLen())
	}
	return errors.Join(
		hub.IpcSet(entry(peer)),
		peer.IpcSet(entry(hub)+fmt.Sprintf("endpoint=%v\n", hub.bind.socket.LocalAddr())),
	)
}
