package main

import (
	"cmp"
	bin "encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// The hub's peers are sockets in a namespace of their own, across a veth pair. Only
// those that can be switched off are the hub's neighbours. The rest are on a loopback
// behind one router, as all namespaces share a table of about 1,024 neighbours.
const (
	hubLink, peersLink = "vpn0", "vpn1"
	vpnPrefix          = "10.0.0.0/15"
	routedPrefix       = "10.1.0.0/16"
	neighbourBits      = 16
)

var hubAddress, routerAddress = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")

// hubPeer is one peer's socket.
type hubPeer struct {
	fd      int
	address netip.Addr
	habit   *habit // nil for one of those that are measured
}

func neighbourAddress(a netip.Addr) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(neighbourBits, 32)}}
}

func addAddress(name string, a netip.Addr) error {
	return lab.OnLink(name, func(link netlink.Link) error { return netlink.AddrAdd(link, neighbourAddress(a)) })
}

// addVPNLink gives a link an MTU that takes any datagram whole.
func addVPNLink(name string, a netip.Addr) error {
	return cmp.Or(lab.OnLink(name, func(link netlink.Link) error { return netlink.LinkSetMTU(link, 65535) }), addAddress(name, a), lab.SetUp(name, true))
}

// addPeers makes the network and the peers, of which every tenth may have a habit.
func addPeers(count int, habits bool) (far *lab.Namespace, peers []*hubPeer) {
	far = must(lab.NewNamespace())
	_, routed, _ := net.ParseCIDR(routedPrefix)
	check(cmp.Or(far.AddVeth(hubLink, peersLink), addVPNLink(hubLink, hubAddress)))
	check(far.Do(func() error {
		check(addVPNLink(peersLink, routerAddress))
		check(netlink.AddrAdd(must(netlink.LinkByName("lo")), &netlink.Addr{IPNet: routed}))
		for i := range count {
			peers = append(peers, addPeer(i, habits))
		}
		return nil
	}))
	check(cmp.Or(lab.AwaitRunning(hubLink), netlink.RouteAdd(&netlink.Route{Dst: routed, Gw: routerAddress.AsSlice()})))
	return far, peers
}

func addPeer(i int, habits bool) *hubPeer {
	p, a := new(hubPeer), [4]byte{10, 1, byte(1 + i/250), byte(1 + i%250)}
	if habits && i%10 == 0 {
		p.habit = nthHabit(i / 10)
	}
	if p.habit != nil && p.habit.switchedOff {
		a[1] = 0
		check(addAddress(peersLink, netip.AddrFrom4(a)))
	}
	p.address, p.fd = netip.AddrFrom4(a), udpSocket(&unix.SockaddrInet4{Addr: a, Port: vxlanPort})
	check(cmp.Or(unix.SetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 1<<20), unix.SetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)))
	return p
}

// switchOff takes a peer's address away, and has the hub's kernel look for it anew.
func (p *hubPeer) switchOff(far *lab.Namespace) {
	check(far.Do(func() error { return netlink.AddrDel(must(netlink.LinkByName(peersLink)), neighbourAddress(p.address)) }))
	check(netlink.NeighDel(&netlink.Neigh{LinkIndex: must(netlink.LinkByName(hubLink)).Attrs().Index, IP: p.address.AsSlice()}))
}

func (p *hubPeer) send(datagram []byte) {
	check(unix.Sendto(p.fd, datagram, 0, &unix.SockaddrInet4{Addr: hubAddress.As4(), Port: vxlanPort}))
}

// arrival is a datagram of the stream at a peer.
type arrival struct {
	number int
	delay  time.Duration
}

// wallClockLead is how far the clock of the kernel's timestamps is ahead of the sender's.
// A pause between two readings makes it seem larger, so it is the least of many.
var wallClockLead = sync.OnceValue(func() time.Duration {
	leads := make([]time.Duration, 100)
	for i := range leads {
		monotonic := clock(unix.CLOCK_MONOTONIC)
		leads[i] = clock(unix.CLOCK_REALTIME) - monotonic
	}
	return slices.Min(leads)
})

// arrivals empties the socket. The times are the kernel's, so they do not depend on
// when it is called.
func (p *hubPeer) arrivals() (list []arrival) {
	var datagram [2048]byte
	var control [64]byte
	for {
		n, controlSize, _, _, err := unix.Recvmsg(p.fd, datagram[:], control[:], unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return list
		}
		if check(err); n != len(vxlanHeader)+frameSize {
			continue
		}
		var at unix.Timespec
		must(bin.Decode(must(unix.ParseSocketControlMessage(control[:controlSize]))[0].Data, bin.NativeEndian, &at))
		sent, number := readStamp(datagram[n-payloadSize:])
		list = append(list, arrival{number, time.Duration(at.Nano()) - wallClockLead() - sent})
	}
}
