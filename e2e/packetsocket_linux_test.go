package e2e

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

func TestAnInterfaceGetsEveryKindOfDatagramWhole(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	for _, mac := range []net.HardwareAddr{nil, {2, 0, 0, 0, 0, 7}} {
		device := n.device(tapdev.OpenInterface, "eth0", tapdev.Options{MAC: mac})
		equal(t, "SharesMAC", device.SharesMAC(), mac == nil)
		if mac == nil {
			mac = n.linkAttrs("eth0").HardwareAddr
		}
		equal(t, "the MAC", device.LinkAddress(), tcpip.LinkAddress(mac))
		v := n.view(device)
		equal(t, "the host answers", far.pings(hostLocal), true)
		v.getsEverySize(far.kernelSocket(a, 0), group)
		v.getsEverySize(far.kernelSocket(a, 0), c)
		v.getsEverySize(n.kernelSocket(b, 0), group) // from the same machine
		equal(t, "drops", device.Counters(), tapdev.Counters{})
		v.host.Close()
	}
}

func TestAPacketSocketFromAnotherProcessGetsEveryKindOfDatagramWhole(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	var w *lab.Wire
	n.do(func() (err error) {
		w, err = lab.OpenWire("eth0")
		return err
	})
	raw, err := w.SyscallConn()
	must(t, err)
	address := &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{0x86, 0xdd}), Ifindex: n.linkAttrs("eth0").Index}
	must(t, control(raw, func(fd int) error { return unix.Bind(fd, address) }))
	device, err := tapdev.FromFile(w.File, tapdev.Options{})
	must(t, err)
	n.view(device).getsEverySize(far.kernelSocket(a, 0), group)
}

func TestTCPCrossesAnInterfaceWithItsOffloads(t *testing.T) {
	n := newNode(t)
	far, v := n.cable(), n.view(n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}))
	listener, err := gonet.ListenTCP(v.host.Stack(), tcpip.FullAddress{Port: 7}, ipv6.ProtocolNumber)
	must(t, err)
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_, _ = io.Copy(conn, conn) // The client checks the result.
			_ = conn.Close()
		}
	}()
	var conn net.Conn
	far.do(func() (err error) {
		conn, err = net.DialTimeout("tcp6", net.JoinHostPort(c, "7"), patience)
		return err
	})
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	sent, echoed := numberedBytes(1<<20), make([]byte, 1<<20)
	go func() { _, _ = conn.Write(sent) }()
	_, err = io.ReadFull(conn, echoed)
	must(t, err)
	equal(t, "the echo is right", bytes.Equal(echoed, sent), true)
	equal(t, "bad checksums", v.host.Stack().Stats().TCP.ChecksumErrors.Value(), 0)
}

func TestAnInterfaceLeavesTheMachineAndItsTrafficAlone(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	settings := func() string {
		l := n.linkAttrs("eth0")
		return fmt.Sprint(l.RawFlags, l.Promisc, l.MTU, l.HardwareAddr)
	}
	before := settings()
	device := n.device(tapdev.OpenInterface, "eth0", tapdev.Options{})
	v := n.view(device)
	equal(t, "the interface's settings", settings(), before)
	equal(t, "the host and the kernel answer", far.pings(hostLocal) && far.pings("fe80::b"), true)

	const count = 200
	read := v.host.Stack().Stats().NICs.Rx.Packets
	sender, kernel, readBefore := far.kernelSocket(a, 0), n.kernelSocket(b, lab.Port), read.Value()
	must(t, cmp.Or(sender.SetDeadline(time.Now().Add(patience)), kernel.SetDeadline(time.Now().Add(patience))))
	for range count {
		sender.sendSegments(t, b, []byte("for the kernel"), 0)
		_, from, err := kernel.udp.ReadFrom(make([]byte, 100))
		must(t, err)
		_, err = kernel.udp.WriteTo([]byte("from the kernel"), from)
		must(t, err)
		_, err = sender.udp.Read(make([]byte, 100))
		must(t, err)
	}
	sender.sendSegments(t, c, []byte("for the host"), 0)
	v.gets([]byte("for the host"))
	if got := read.Value() - readBefore; got >= count/4 { // A few are the kernels' Reports and solicitations.
		t.Errorf("the process read %d frames", got)
	}

	v.host.Close()
	equal(t, "the settings afterwards", settings(), before)
}

func TestEveryAddressOnASharedMACGetsItsUnicast(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	v := n.view(n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}))
	sender := far.kernelSocket(a, 0)
	for i := range 20 { // The filter has room for 16.
		own := fmt.Sprint("2001:db8::1:", i+1)
		added := tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: address(own).WithPrefix()}
		n.check(v.host.Stack().AddProtocolAddress(stack.NIC, added, netstack.AddressProperties{}))
		await(t, "the address is usable", true, func() bool {
			return slices.ContainsFunc(v.host.Addresses(), func(p netip.Prefix) bool { return p.Addr() == ip(own) })
		})
		sender.sendSegments(t, own, []byte(own), 0)
		v.gets([]byte(own))
	}
}

func TestANeighbourThatRemembersAnAddressReachesItOnASharedMAC(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	mac := n.linkAttrs("eth0").HardwareAddr
	entry := &netlink.Neigh{LinkIndex: far.linkAttrs("eth0").Index, IP: ip(c).AsSlice(), HardwareAddr: mac, State: netlink.NUD_PERMANENT}
	far.do(func() error { return netlink.NeighSet(entry) })
	host, err := stack.New(n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}), stack.Options{Addresses: []netip.Prefix{netip.PrefixFrom(ip(c), 64)}})
	must(t, err)
	defer host.Close()
	await(t, "the address has passed DAD", true, func() bool { return slices.Contains(host.Addresses(), netip.PrefixFrom(ip(c), 64)) })
	conn, err := host.ListenUDP(lab.Port)
	must(t, err)
	far.kernelSocket(a, 0).sendSegments(t, c, []byte("by a static entry"), 0)
	viewer{n, host, conn}.gets([]byte("by a static entry"))
	host.Close()

	// With no DAD, the neighbour's probe is the first word of the address.
	v := n.view(n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}))
	probe := lab.Solicitation(ip(a), ip(c))
	copy(probe, mac)
	far.sniff("eth0").send(probe)
	await(t, "it is answered", true, func() bool { return v.host.Stack().Stats().ICMP.V6.PacketsSent.NeighborAdvert.Value() > 0 })
	far.kernelSocket(a, 0).sendSegments(t, c, []byte("after a probe"), 0)
	v.gets([]byte("after a probe"))
}

// A virtual machine may leave it to the kernel to fragment a datagram. A packet
// socket has no way to describe such a frame, and fails the read.
func TestAFrameThatTheKernelCannotDescribeIsCountedAndReadingGoesOn(t *testing.T) {
	n := newNode(t)
	var guest int
	n.do(func() (err error) {
		if guest, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
			return err
		}
		request, _ := unix.NewIfreq("eth0") // The name is short enough.
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
		return cmp.Or(unix.IoctlIfreq(guest, unix.TUNSETIFF, request), lab.SetUp("eth0", true))
	})
	defer unix.Close(guest)
	device := n.device(tapdev.OpenInterface, "eth0", tapdev.Options{})
	v := n.view(device)
	plain, fragment := make([]byte, 10), []byte{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_UDP}
	for _, field := range []uint16{62, 1000, 54, 6} { // the sizes of headers and fragments, and the checksum's place
		fragment = binary.NativeEndian.AppendUint16(fragment, field)
	}
	for _, header := range [][]byte{plain, fragment, plain} {
		_, err := unix.Write(guest, slices.Concat(header, lab.Datagram(ip(a), ip(group), numberedBytes(3000))))
		must(t, err)
	}
	v.gets(numberedBytes(3000), numberedBytes(3000))
	equal(t, "drops", device.Counters(), tapdev.Counters{Malformed: 1})
}

func TestMulticastThatComesToTheInterfacesOwnMACArrives(t *testing.T) {
	n := newNode(t)
	w, v := n.cable().sniff("eth0"), n.view(n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}))
	frame := lab.Datagram(ip(a), ip(group), []byte("from an access point"))
	copy(frame, n.linkAttrs("eth0").HardwareAddr)
	w.send(frame)
	v.gets([]byte("from an access point"))
}

// A macvlan, like a real card, passes only the multicast that has been asked for.
func TestAnInterfaceThatFiltersPassesOurGroups(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.ParentIndex = "card0", n.linkAttrs("eth0").Index
	n.do(func() error {
		return cmp.Or(netlink.LinkAdd(&netlink.Macvlan{LinkAttrs: attrs}), lab.SetUp("card0", true), lab.AwaitRunning("card0"))
	})
	n.view(n.device(tapdev.OpenInterface, "card0", tapdev.Options{})).getsEverySize(far.kernelSocket(a, 0), group)
}

func TestASnoopingBridgeServesAsAnInterface(t *testing.T) {
	sw := newSwitch(t, 2)
	sender := sw.addKernelHost("port1", a).kernelSocket(a, 0)
	sw.startQuerier()
	sw.view(sw.device(tapdev.OpenInterface, lab.Bridge, tapdev.Options{})).getsEverySize(sender, group)
}

func TestADeviceNeverReadsItsOwnFrames(t *testing.T) {
	for _, kind := range []string{"TAP", "interface", "interface with its own MAC"} {
		t.Run(kind, func(t *testing.T) {
			sw := newSwitch(t, 2)
			sw.setBridge(nl.IFLA_BR_MCAST_SNOOPING, 0)
			other := sw.addKernelHost("port2", a)
			sender, watcher := other.kernelSocket(a, 0), other.kernelSocket("::", lab.Port)
			must(t, cmp.Or(watcher.JoinGroup(watcher.link, udpAddr(asmGroup)), watcher.SetDeadline(time.Now().Add(patience))))
			var device *tapdev.Device
			port, options := "port1", tapdev.Options{}
			if strings.HasSuffix(kind, "MAC") {
				options.MAC = net.HardwareAddr{2, 0, 0, 0, 0, 7}
			}
			if kind == "TAP" {
				port, device = "tap0", sw.openTAP("tap0")
			} else {
				device = sw.addKernelHost(port).device(tapdev.OpenInterface, "eth0", options)
			}
			sw.onLink(port, func(l netlink.Link) error { return netlink.LinkSetHairpin(l, true) })

			v := sw.view(device)
			must(t, cmp.Or(v.conn.JoinGroup(stack.NIC, ip(asmGroup)), v.conn.SetMulticastLoopback(false)))
			_, err := v.conn.WriteTo([]byte("our own"), udpAddr(asmGroup))
			must(t, err)
			_, err = watcher.udp.Read(make([]byte, 100))
			must(t, err)
			sender.sendSegments(t, group, []byte("another's"), 0)
			v.gets([]byte("another's"))
			equal(t, "the hairpin is counted", device.Counters().Looped > 0, !device.SharesMAC())
		})
	}
}

// frameCounter stands in for a stack, and counts the datagrams of one size.
type frameCounter struct {
	netstack.NetworkDispatcher
	size  int
	count atomic.Uint64
}

func (f *frameCounter) DeliverNetworkPacket(_ tcpip.NetworkProtocolNumber, pkt *netstack.PacketBuffer) {
	if pkt.Size() == f.size {
		f.count.Add(1)
	}
}

func TestABurstWaitsForTheReaderAndAnOverflowIsCounted(t *testing.T) {
	n := newNode(t)
	far := n.another()
	n.do(func() error { return cmp.Or(far.AddVeth("eth0", "eth0"), lab.SetUp("eth0", true)) })
	far.do(func() error { return cmp.Or(lab.SetUp("eth0", true), lab.AwaitRunning("eth0")) })
	var w *lab.Wire
	far.do(func() (err error) {
		w, err = lab.OpenWire("eth0")
		return err
	})
	defer w.Close()
	device, frame := n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}), lab.Datagram(ip(a), ip(group), make([]byte, 1316))
	const burst, flood = 150, 20000 // Even Linux's old limit on a socket's buffer holds the burst.
	for i := range flood {
		if i == burst {
			equal(t, "overflowed in a burst", device.Counters().Overflowed, 0)
		}
		wire{t, w}.send(frame)
	}
	counter := &frameCounter{size: len(frame)}
	device.Attach(counter)
	await(t, "read or counted", flood, func() uint64 { return counter.count.Load() + device.Counters().Overflowed })
	equal(t, "some overflowed", device.Counters().Overflowed > 0, true)
	t.Logf("the socket held %d frames", counter.count.Load())
}

func TestASlowInterfaceHoldsItsWriterBackAndLosesNothing(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	root := netlink.QdiscAttrs{LinkIndex: n.linkAttrs("eth0").Index, Parent: netlink.HANDLE_ROOT}
	n.do(func() error {
		return netlink.QdiscAdd(&netlink.Tbf{QdiscAttrs: root, Rate: 2 << 20, Buffer: 100_000, Limit: 64 << 20})
	})
	payload, device := make([]byte, 1316), n.device(tapdev.OpenInterface, "eth0", tapdev.Options{})
	counter, receiver := &frameCounter{size: len(lab.Datagram(ip(c), ip(group), payload))}, far.device(tapdev.OpenInterface, "eth0", tapdev.Options{})
	receiver.Attach(counter)
	v := n.view(device)
	must(t, v.conn.SetWriteDeadline(time.Now().Add(patience)))
	const count = 2000 // more than the socket and the device's queue hold together
	for range count {
		_, err := v.conn.WriteTo(payload, udpAddr(group))
		must(t, err)
	}
	await(t, "arrived", count, func() uint64 { return counter.count.Load() + receiver.Counters().Overflowed })
	equal(t, "drops", device.Counters(), tapdev.Counters{})
}

func TestAnInterfacesStateMTUAndMACAreFollowed(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	n.setUp("eth0", false)
	device := n.device(tapdev.OpenInterface, "eth0", tapdev.Options{})
	equal(t, "the state", device.State(), linkIsDown)
	ups, v, w := linkUps(device), n.view(device), far.sniff("eth0")
	n.setUp("eth0", true)
	await(t, "brought up", linkWorks, device.State)
	w.awaitItems(patience, "ALLOW "+group+" "+a+" "+b)

	far.setUp("eth0", false)
	await(t, "unplugged", tapdev.State{Known: true, Up: true, Forwarding: true}, device.State)
	before := ups()
	far.do(func() error { return cmp.Or(lab.Configure("eth0", a, "fe80::a"), lab.AwaitRunning("eth0")) })
	await(t, "OnLinkUp after the cable is back", true, func() bool { return ups() > before })
	equal(t, "plugged in", device.State(), linkWorks)

	n.setLinkMTU("eth0", 9000)
	await(t, "the MTU", 9000, device.MTU)
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 8}
	n.setLinkMAC("eth0", mac)
	await(t, "the MAC", tcpip.LinkAddress(mac), device.LinkAddress)
	equal(t, "it is shared, and the host answers", device.SharesMAC() && far.pings(hostLocal), true)
	device.SetLinkAddress("\x02\x00\x00\x00\x00\x09")
	equal(t, "it is not shared, and the host answers", !device.SharesMAC() && far.pings(hostLocal), true)
	v.getsEverySize(far.kernelSocket(a, 0), group)

	n.onLink("eth0", netlink.LinkDel)
	await(t, "the device is gone", true, func() bool { return errors.Is(device.Err(), tapdev.ErrGone) })
	equal(t, "the state afterwards", device.State(), tapdev.State{})
}

func TestAnInterfaceNeedsNetRawAlone(t *testing.T) {
	n := newNode(t)
	far := n.cable()
	n.keepCapabilities(unix.CAP_NET_RAW)
	v := n.view(n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}))
	v.getsEverySize(far.kernelSocket(a, 0), group)

	n.keepCapabilities()
	n.refuses(tapdev.OpenInterface, "eth0", tapdev.Options{}, os.ErrPermission, "CAP_NET_RAW")
	n.refuses(tapdev.OpenInterface, "eth1", tapdev.Options{}, tapdev.ErrNoInterface, "ip link")
	n.refuses(tapdev.OpenInterface, "lo", tapdev.Options{}, tapdev.ErrNotEthernet, "link/ether")
	n.refuses(tapdev.OpenInterface, "eth/0", tapdev.Options{}, tapdev.ErrBadName, "slash")
}

func TestIsTAPTellsDevicesApart(t *testing.T) {
	n := newNode(t)
	tun := &netlink.Tuntap{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.TUNTAP_MODE_TUN}
	tun.Name = "tun0"
	n.do(func() error { return cmp.Or(lab.AddTAP("tap0"), lab.AddVeth("eth0", "eth1"), netlink.LinkAdd(tun)) })
	n.keepCapabilities()
	for name, want := range map[string][2]bool{"tap0": {true, true}, "tun0": {true, false}, "eth0": {true, false}, "tap1": {false, false}} {
		var got [2]bool
		n.do(func() (err error) {
			got[0], got[1], err = tapdev.IsTAP(name)
			return err
		})
		equal(t, name+" exists, and is a TAP", got, want)
	}
}
