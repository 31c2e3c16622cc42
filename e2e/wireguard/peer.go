package main

import (
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"

	"github.com/tapmld/tapmld/stack"
)

// peer is one end of the tunnel.
type peer struct {
	host   *stack.Host
	tun    *netstackTUN
	device *device.Device
	bind   *loopbackBind
	key    *ecdh.PrivateKey
}

func newPeer(address netip.Prefix) (_ *peer, err error) {
	p := &peer{tun: newTUN(), bind: new(loopbackBind)}
	if p.key, err = ecdh.X25519().GenerateKey(rand.Reader); err != nil {
		return nil, err
	}
	// The host makes itself a link-local address, without which routers ignore it.
	if p.host, err = stack.New(p.tun.link, stack.Options{Addresses: []netip.Prefix{address}, SkipDAD: true}); err != nil {
		return nil, err
	}
	p.device = device.NewDevice(p.tun, p.bind, device.NewLogger(device.LogLevelSilent, ""))
	if err := errors.Join(p.device.IpcSet(fmt.Sprintf("private_key=%x\n", p.key.Bytes())), p.device.Up()); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *peer) close() {
	p.host.Close()
	p.device.Close()
}

// connect makes the two each other's only peer. WireGuard picks a peer by
// destination and checks the source, so the allowed range must take in ff00::/8
// and fe80::/10 as well as the hosts' own addresses.
func connect(client, gateway *peer) error {
	const config = "public_key=%x\nallowed_ip=::/0\n"
	return errors.Join(
		gateway.device.IpcSet(fmt.Sprintf(config, client.key.PublicKey().Bytes())),
		client.device.IpcSet(fmt.Sprintf(config+"endpoint=%v\n", gateway.key.PublicKey().Bytes(), gateway.bind.socket.LocalAddr())),
	)
}

// loopbackBind keeps this example off the network. A real VPN would use
// conn.NewDefaultBind.
type loopbackBind struct{ socket *net.UDPConn }

func (b *loopbackBind) Open(port uint16) ([]conn.ReceiveFunc, uint16, error) {
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(port)})
	if err != nil {
		return nil, 0, err
	}
	b.socket = socket
	receive := func(packets [][]byte, sizes []int, from []conn.Endpoint) (int, error) {
		n, sender, err := socket.ReadFromUDPAddrPort(packets[0])
		if err != nil {
			return 0, err
		}
		sizes[0], from[0] = n, &conn.StdNetEndpoint{AddrPort: sender}
		return 1, nil
	}
	return []conn.ReceiveFunc{receive}, netip.MustParseAddrPort(socket.LocalAddr().String()).Port(), nil
}

func (b *loopbackBind) Send(packets [][]byte, to conn.Endpoint) error {
	target, ok := to.(*conn.StdNetEndpoint)
	if !ok {
		return conn.ErrWrongEndpointType
	}
	for _, packet := range packets {
		if _, err := b.socket.WriteToUDPAddrPort(packet, target.AddrPort); err != nil {
			return err
		}
	}
	return nil
}

func (b *loopbackBind) ParseEndpoint(text string) (conn.Endpoint, error) {
	address, err := netip.ParseAddrPort(text)
	return &conn.StdNetEndpoint{AddrPort: address}, err
}

func (b *loopbackBind) Close() error {
	if b.socket == nil {
		return nil
	}
	return b.socket.Close()
}

func (*loopbackBind) SetMark(uint32) error { return nil }
func (*loopbackBind) BatchSize() int       { return 1 }
