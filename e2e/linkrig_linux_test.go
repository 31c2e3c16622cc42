package e2e

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// opener is tapdev.Open or tapdev.OpenInterface.
type opener func(name string, options tapdev.Options) (*tapdev.Device, error)

func (n node) tryDevice(open opener, name string, options tapdev.Options) (device *tapdev.Device, err error) {
	err = n.Do(func() (err error) {
		device, err = open(name, options)
		return err
	})
	if err == nil {
		n.Cleanup(device.Close)
	}
	return device, err
}

func (n node) device(open opener, name string, options tapdev.Options) *tapdev.Device {
	n.Helper()
	device, err := n.tryDevice(open, name, options)
	must(n.T, err)
	return device
}

func (n node) onLink(name string, f func(netlink.Link) error) {
	n.Helper()
	n.do(func() error { return lab.OnLink(name, f) })
}

func (n node) linkAttrs(name string) (attrs netlink.LinkAttrs) {
	n.Helper()
	n.onLink(name, func(l netlink.Link) error {
		attrs = *l.Attrs()
		return nil
	})
	return attrs
}

func (n node) setLinkMTU(name string, mtu int) {
	n.Helper()
	n.onLink(name, func(l netlink.Link) error { return netlink.LinkSetMTU(l, mtu) })
}

func (n node) setLinkMAC(name string, mac net.HardwareAddr) {
	n.Helper()
	n.onLink(name, func(l netlink.Link) error { return netlink.LinkSetHardwareAddr(l, mac) })
}

// cable joins the node to a new one by a veth pair with its default offloads. Each
// calls its end eth0. The kernel has the address b at this end, and a at the other.
func (n node) cable() (far node) {
	n.Helper()
	far = n.another()
	n.do(func() error { return cmp.Or(far.AddVeth("eth0", "eth0"), lab.Configure("eth0", b, "fe80::b")) })
	far.do(func() error { return cmp.Or(lab.Configure("eth0", a, "fe80::a"), lab.AwaitRunning("eth0")) })
	n.do(func() error { return lab.AwaitRunning("eth0") })
	return far
}

// linkUps counts a device's calls of OnLinkUp from now on.
func linkUps(device *tapdev.Device) func() int64 {
	count := new(atomic.Int64)
	device.OnLinkUp(func() { count.Add(1) })
	return count.Load
}

// viewer is a host at fe80::2 and c, whose socket listens to the group from a and b.
type viewer struct {
	node
	host *stack.Host
	conn *mldproto.Conn
}

func (n node) view(device *tapdev.Device) viewer {
	n.Helper()
	options := stack.Options{SkipDAD: true}
	for _, address := range []string{hostLocal, c} {
		options.Addresses = append(options.Addresses, netip.PrefixFrom(ip(address), 64))
	}
	host, err := stack.New(device, options)
	must(n.T, err)
	n.Cleanup(host.Close)
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	must(n.T, host.WaitReady(ctx))
	conn, err := host.ListenUDP(lab.Port)
	must(n.T, err)
	must(n.T, cmp.Or(conn.SetReadBuffer(4<<20), conn.JoinSourceSpecificGroup(stack.NIC, ip(group), ip(a)), conn.JoinSourceSpecificGroup(stack.NIC, ip(group), ip(b))))
	return viewer{n, host, conn}
}

// gets checks the next datagrams of the socket.
func (v viewer) gets(want ...[]byte) {
	v.Helper()
	must(v.T, v.conn.SetReadDeadline(time.Now().Add(patience)))
	got := make([]byte, 1<<16)
	for i := range want {
		size, _, err := v.conn.ReadFrom(got)
		if err != nil || !bytes.Equal(got[:size], want[i]) {
			v.Fatalf("datagram %d of %d: got %d bytes, %.20q, and the error %v; want %d bytes, %.20q", i+1, len(want), size, got[:size], err, len(want[i]), want[i])
		}
	}
}

// numberedBytes returns a payload of which no part looks like another.
func numberedBytes(size int) (payload []byte) {
	for i := 0; len(payload) < size; i++ {
		payload = fmt.Appendf(payload, "%d.%d ", size, i)
	}
	return payload[:size]
}

// withVLANTag returns the frame with an 802.1Q tag of priority 5.
func withVLANTag(frame []byte, vlan byte) []byte {
	return slices.Concat(frame[:12], []byte{0x81, 0, 0xa0, vlan}, frame[12:])
}

func (s kernelSocket) sendSegments(t *testing.T, to string, payload []byte, size int) {
	t.Helper()
	raw, err := s.udp.SyscallConn()
	must(t, err)
	must(t, control(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, size) }))
	_, err = s.udp.WriteTo(payload, udpAddr(to))
	must(t, err)
}

// getsEverySize has the kernel send small, fragmented and segmented datagrams.
func (v viewer) getsEverySize(from kernelSocket, to string) {
	v.Helper()
	for _, size := range []int{0, 1, 1316, 1452, 1453, 9001, 65527} {
		from.sendSegments(v.T, to, numberedBytes(size), 0)
		v.gets(numberedBytes(size))
	}
	for total, size := range map[int]int{64 * 1000: 1000, 10*1316 + 5: 1316, 45 * 1452: 1452, 21: 3} {
		from.sendSegments(v.T, to, numberedBytes(total), size)
		v.gets(slices.Collect(slices.Chunk(numberedBytes(total), size))...)
	}
}

// keepCapabilities takes all others from the node's thread, for good.
func (n node) keepCapabilities(capabilities ...int) {
	n.Helper()
	var sets [2]unix.CapUserData
	for _, capability := range capabilities {
		sets[0].Effective |= 1 << capability
	}
	sets[0].Permitted = sets[0].Effective
	n.do(func() error {
		return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	})
}

func (n node) refuses(open opener, name string, options tapdev.Options, want error, hint string) {
	n.Helper()
	if _, err := n.tryDevice(open, name, options); !errors.Is(err, want) || !strings.Contains(err.Error(), hint) {
		n.Errorf("%s: got the error %v; want %q with the hint %q", name, err, want, hint)
	}
}
