package demo

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/tapdev"
)

// newBridgeNetwork builds the network in the calling thread's namespace.
func newBridgeNetwork() (_ network, err error) {
	tap, err := tapdev.Open("tap0", tapdev.Options{})
	if err != nil {
		return network{}, err
	}
	senders := map[netip.Addr]*net.UDPConn{}
	closeAll := func() {
		tap.Close()
		for _, conn := range senders {
			_ = conn.Close()
		}
	}
	defer func() {
		if err != nil {
			closeAll()
		}
	}()

	// The senders get a port of their own: a bridge with a global address sends
	// its specific Queries from there, and hosts must drop those.
	senderPort := &netlink.Veth{LinkAttrs: netlink.NewLinkAttrs(), PeerName: "uplink"}
	senderPort.Name = "senders"
	if err := netlink.LinkAdd(senderPort); err != nil {
		return network{}, fmt.Errorf("no veth: %w", err)
	}
	if err := netlink.LinkSetUp(senderPort); err != nil {
		return network{}, err
	}
	bridge, err := newBridge(tap.Name(), senderPort.PeerName)
	if err != nil {
		return network{}, fmt.Errorf("no MLDv2 bridge: %w", err)
	}
	for _, source := range sources {
		conn, err := newSender(senderPort, source)
		if err != nil {
			return network{}, fmt.Errorf("no sender: %w", err)
		}
		senders[source] = conn
	}
	return network{
		description:  "In a private network namespace, a Linux bridge is the MLDv2 querier, and a tapmld host is on its TAP port.",
		link:         tap,
		close:        closeAll,
		startQuerier: func() error { return setBridgeOption(bridge, nl.IFLA_BR_MCAST_QUERIER, nl.Uint8Attr(1)) },
		send: func(source netip.Addr, payload []byte) error {
			_, err := senders[source].WriteToUDPAddrPort(payload, netip.AddrPortFrom(group, port))
			return err
		},
	}, nil
}

func newBridge(ports ...string) (netlink.Link, error) {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = "br0"
	if err := netlink.LinkAdd(bridge); err != nil {
		return nil, err
	}
	err := cmp.Or(
		setBridgeOption(bridge, nl.IFLA_BR_MCAST_MLD_VERSION, nl.Uint8Attr(2)),
		// Once it is the querier, the bridge still floods for one response interval.
		setBridgeOption(bridge, nl.IFLA_BR_MCAST_QUERY_RESPONSE_INTVL, centiseconds(responseInterval)),
		setBridgeOption(bridge, nl.IFLA_BR_MCAST_LAST_MEMBER_INTVL, centiseconds(lastListenerInterval)),
		netlink.LinkSetIP6AddrGenMode(bridge, addrGenModeNone),
		netlink.LinkSetUp(bridge),
		addAddress(bridge, querierAddress),
	)
	for _, name := range ports {
		if err == nil {
			err = addPort(bridge, name)
		}
	}
	if err != nil {
		return nil, err
	}
	return bridge, awaitRunning(bridge)
}

func addPort(bridge netlink.Link, name string) error {
	// The kernel's side of a port has nothing to say in this story. If this fails,
	// it only says a little.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+name+"/disable_ipv6", []byte("1"), 0)

	port, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return cmp.Or(netlink.LinkSetMaster(port, bridge), netlink.LinkSetUp(port), awaitRunning(port))
}

// addrGenModeNone keeps the kernel from making a link-local address of its own.
const addrGenModeNone = 1

func centiseconds(d time.Duration) []byte { return nl.Uint64Attr(uint64(d / (10 * time.Millisecond))) }

// setBridgeOption sets what netlink.Bridge has no field for.
func setBridgeOption(bridge netlink.Link, option int, value []byte) error {
	link := nl.NewIfInfomsg(unix.AF_UNSPEC)
	link.Index = int32(bridge.Attrs().Index)
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(nl.IFLA_INFO_KIND, nl.NonZeroTerminated("bridge"))
	info.AddRtAttr(nl.IFLA_INFO_DATA, nil).AddRtAttr(option, value)

	request := nl.NewNetlinkRequest(unix.RTM_NEWLINK, unix.NLM_F_ACK)
	request.AddData(link)
	request.AddData(info)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// awaitRunning waits for the kernel to notice a carrier, which can take a second.
func awaitRunning(link netlink.Link) error {
	for range 100 {
		now, err := netlink.LinkByIndex(link.Attrs().Index)
		if err != nil || now.Attrs().RawFlags&unix.IFF_RUNNING != 0 {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
	return fmt.Errorf("%s does not come up", link.Attrs().Name)
}

func addAddress(link netlink.Link, p netip.Prefix) error {
	network := &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), 128)}
	return netlink.AddrAdd(link, &netlink.Addr{IPNet: network, Flags: unix.IFA_F_NODAD})
}

// newSender opens a kernel socket that sends from source on link.
func newSender(link netlink.Link, source netip.Addr) (*net.UDPConn, error) {
	if err := addAddress(link, netip.PrefixFrom(source, 64)); err != nil {
		return nil, err
	}
	conn, err := net.ListenUDP("udp6", net.UDPAddrFromAddrPort(netip.AddrPortFrom(source, 0)))
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		var optionErr error
		err = raw.Control(func(fd uintptr) {
			optionErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_IF, link.Attrs().Index)
		})
		err = cmp.Or(err, optionErr)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}
