package main

import (
	"cmp"
	bin "encoding/binary"
	"net"
	"os"
	"slices"
	"strconv"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const (
	batchTime    = 10 * time.Millisecond
	datagramSize = 8 + frameSize // with its VXLAN header
)

// hubRelay copies the stream from one veth pair to peers behind another, which has no
// segmentation offload. Their sockets are never read.
func hubRelay(s subject, count int, batch time.Duration) relay {
	addVeth()
	far, peers := addPeers(count, false)
	for _, p := range peers {
		check(unix.SetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 1))
	}
	check(lab.OnLink(hubLink, func(link netlink.Link) error { return netlink.LinkSetGSOMaxSegs(link, 1) }))
	r := relay{os.Getpid(), count, func() (n int) {
		check(far.Do(func() error { n = received(peersLink).bytes / (14 + 20 + 8 + datagramSize); return nil }))
		return n
	}, func() {}}
	switch s {
	case binary:
		r.run(startBinary("proxy", "--upstream", port, "--peers", hubAddress.String(), "--allow", vpnPrefix, "--max-peers", strconv.Itoa(count),
			"--batch", batch.String(), "--skip-dad", "--startup-query-count", "1"))
		for range 2 { // As a host does, in case the first is lost.
			for _, p := range peers {
				p.send(slices.Concat(vxlanHeader, joinFrame(channelGroup)))
				time.Sleep(time.Millisecond)
			}
		}
	case linux:
		floodByBridge(peers)
	default:
		go floodByLoop(packetSocket(port, unix.ETH_P_IPV6), udpSocket(&unix.SockaddrInet4{Addr: hubAddress.As4(), Port: vxlanPort}), peers, batch)
	}
	return r
}

// floodByBridge bridges the stream's interface to a vxlan device that has each peer for a
// default destination.
func floodByBridge(peers []*hubPeer) {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(bool)}
	vxlan := &netlink.Vxlan{LinkAttrs: netlink.NewLinkAttrs(), VxlanId: 1, Port: vxlanPort, SrcAddr: hubAddress.AsSlice()}
	bridge.Name, vxlan.Name = "br0", "vxlan0"
	check(cmp.Or(netlink.LinkAdd(bridge), netlink.LinkAdd(vxlan), netlink.LinkSetMaster(vxlan, bridge),
		netlink.LinkSetMaster(must(netlink.LinkByName(port)), bridge), netlink.LinkSetUp(vxlan), netlink.LinkSetUp(bridge)))
	for _, p := range peers {
		check(netlink.NeighAppend(&netlink.Neigh{
			LinkIndex: vxlan.Index, Family: unix.AF_BRIDGE, State: netlink.NUD_PERMANENT, Flags: netlink.NTF_SELF,
			IP: p.address.AsSlice(), HardwareAddr: make(net.HardwareAddr, 6),
		}))
	}
}

// floodByLoop gives each peer all that is waiting in one call, with UDP_SEGMENT. If that
// was not much, it then sleeps for batch.
func floodByLoop(from uintptr, to int, peers []*hubPeer, batch time.Duration) {
	const most = 32
	datagrams, pieces := new([most][datagramSize]byte), new([most]unix.Iovec)
	messages := new([most]struct {
		unix.Msghdr
		_ uint32
	})
	for i := range most {
		pieces[i].Base, messages[i].Iov = &datagrams[i][copy(datagrams[i][:], vxlanHeader)], &pieces[i]
		pieces[i].SetLen(frameSize)
		messages[i].SetIovlen(1)
	}
	check(unix.SetsockoptString(to, unix.IPPROTO_UDP, unix.UDP_SEGMENT, string(bin.NativeEndian.AppendUint32(nil, datagramSize))))
	for pause := unix.NsecToTimespec(int64(batch)); ; {
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, from, uintptr(unsafe.Pointer(messages)), most, unix.MSG_WAITFORONE, 0, 0)
		if errno != 0 {
			continue
		}
		for _, p := range peers {
			a := unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: p.address.As4(), Port: lab.NetworkOrder(vxlanPort)}
			_, _, _ = unix.RawSyscall6(unix.SYS_SENDTO, uintptr(to), uintptr(unsafe.Pointer(datagrams)), n*datagramSize, 0, // A failure counts as a loss.
				uintptr(unsafe.Pointer(&a)), unix.SizeofSockaddrInet4)
		}
		if batch > 0 && n < most {
			_ = unix.Nanosleep(&pause, nil) // A signal only makes it early.
		}
	}
}
