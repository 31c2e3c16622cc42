package main

import (
	"net"
	"net/netip"

	"golang.zx2c4.com/wireguard/conn"
)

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
