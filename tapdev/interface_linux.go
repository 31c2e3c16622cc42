package tapdev

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// interfaceSocket is a packet socket that we have set up on an existing interface.
type interfaceSocket struct {
	*packetSocket
	filter socketFilter
}

func (p *interfaceSocket) write(pkts []*stack.PacketBuffer) (int, error) {
	// The filter learns first, because the answer may come at once.
	for _, pkt := range pkts {
		if err := p.filter.learn(pkt); err != nil {
			return 0, err
		}
	}
	return p.packetSocket.write(pkts)
}

func openInterface(name string, options Options) (_ *Device, err error) {
	kernel, err := newRouteSocket()
	if err != nil {
		return nil, err
	}
	defer closeOnError(kernel, &err)
	l, err := kernel.linkNamed(ownNamespace, name)
	switch {
	case errors.Is(err, unix.ENODEV):
		return nil, fmt.Errorf("%w: list the interfaces with: ip link", ErrNoInterface)
	case err != nil:
		return nil, err
	case !l.ethernet && !l.bare:
		return nil, fmt.Errorf("%w: choose one that ip link shows with link/ether, or a TUN, PPP or IP tunnel device", ErrNotEthernet)
	case l.bare && options.MAC != nil:
		return nil, fmt.Errorf("%w, so it takes no MAC", ErrNotEthernet)
	}

	// With no protocol, the socket receives nothing until it is filtered and bound.
	socket, err := newSocket(unix.AF_PACKET, 0, name)
	if err == nil {
		socket, err = unwatched(socket)
	}
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("%w: run as root, or with CAP_NET_RAW", os.ErrPermission)
	} else if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	defer closeOnError(socket, &err)
	packets, err := newPacketSocket(socket)
	if err != nil {
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	if l.bare {
		packets.sender.to = &unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: networkOrder(unix.ETH_P_IPV6), Ifindex: l.index}
	}
	if packets.isRoomy() {
		packets.bell = newBell(l.index)
	}
	defer closeOnError(packets, &err)
	frames := &interfaceSocket{packets, socketFilter{socket: socket, bell: packets.bell, index: l.index, bare: l.bare}}
	var own [6]byte
	copy(own[:], options.MAC)
	s := newStation(own, l.mac)
	s.apply = frames.filter.setIdentity
	if err := s.apply(*s.get()); err != nil {
		return nil, fmt.Errorf("filter a packet socket: %w", err)
	}
	if err := socket.control(func(fd int) error { return bindToInterface(fd, l.index) }); err != nil {
		return nil, fmt.Errorf("bind a packet socket: %w", err)
	}

	w, err := newMonitor(kernel, l.index, nil)
	if err != nil {
		return nil, err
	}
	d := newDevice("interface", name, frames, s, l.mtu)
	d.receiver.bare = l.bare
	w.start(d)
	return d, nil
}

// bindToInterface asks for all multicast for as long as the socket is open. Only a
// socket for all protocols sees VLAN tags, and the frames that the machine sends.
func bindToInterface(fd int, index int32) error {
	return cmp.Or(
		unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: index, Type: unix.PACKET_MR_ALLMULTI}),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_ALL), Ifindex: int(index)}))
}

func networkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}
