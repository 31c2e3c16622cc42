package e2e

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// kernelSocket is a UDP socket of the kernel's, on the link eth0.
type kernelSocket struct {
	*ipv6.PacketConn
	udp  *net.UDPConn
	link *net.Interface
}

func (n node) kernelSocket(address string, port uint16, options ...func(fd int) error) kernelSocket {
	n.Helper()
	var s kernelSocket
	n.do(func() (err error) {
		if s.link, err = net.InterfaceByName("eth0"); err != nil {
			return err
		}
		if s.udp, err = listenUDP(netip.AddrPortFrom(ip(address), port), options); err != nil {
			return err
		}
		s.PacketConn = ipv6.NewPacketConn(s.udp)
		return s.SetMulticastInterface(s.link)
	})
	n.Cleanup(func() { _ = s.Close() })
	return s
}

func listenUDP(address netip.AddrPort, options []func(fd int) error) (*net.UDPConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error { return control(raw, options...) }}
	conn, err := config.ListenPacket(context.Background(), "udp6", address.String())
	udp, _ := conn.(*net.UDPConn)
	return udp, err
}

func control(raw syscall.RawConn, calls ...func(fd int) error) (err error) {
	controlErr := raw.Control(func(fd uintptr) {
		for _, call := range calls {
			err = cmp.Or(err, call(int(fd)))
		}
	})
	return cmp.Or(controlErr, err)
}

func udpAddr(address string) *net.UDPAddr {
	return &net.UDPAddr{IP: ip(address).AsSlice(), Port: lab.Port}
}

// pings reports whether target answers a kernel that has forgotten its neighbours.
func (n node) pings(target string) (answered bool) {
	n.Helper()
	var conn *icmp.PacketConn
	to := &net.IPAddr{IP: ip(target).AsSlice()}
	n.do(func() error {
		return lab.OnLink("eth0", func(link netlink.Link) error {
			to.Zone = fmt.Sprint(link.Attrs().Index)
			neighbours, err := netlink.NeighList(link.Attrs().Index, netlink.FAMILY_V6)
			for _, neighbour := range neighbours {
				_ = netlink.NeighDel(&neighbour) // It may just have expired.
			}
			if err == nil {
				conn, err = icmp.ListenPacket("ip6:ipv6-icmp", "::")
			}
			return err
		})
	})
	defer conn.Close()
	request, err := (&icmp.Message{Type: ipv6.ICMPTypeEchoRequest, Body: &icmp.Echo{ID: 1}}).Marshal(nil)
	must(n.T, err)
	_, err = conn.WriteTo(request, to)
	must(n.T, cmp.Or(err, conn.SetReadDeadline(time.Now().Add(3*time.Second))))
	for reply := make([]byte, 1500); err == nil && !answered; {
		_, _, err = conn.ReadFrom(reply)
		answered = err == nil && reply[0] == byte(ipv6.ICMPTypeEchoReply)
	}
	return answered
}
