package e2e

import (
	"cmp"
	"errors"
	"net"
	"os"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/tapdev"
)

// leaveOnTAP opens the TAP eth0, changes it as a virtual machine would, and closes it.
func (n node) leaveOnTAP(change func(fd int) error) {
	n.Helper()
	n.do(func() error {
		tap, err := lab.OpenTAP("eth0")
		if err != nil {
			return err
		}
		return cmp.Or(change(int(tap.Fd())), tap.Close())
	})
}

func wantOneMAC(fd int) error {
	filter := [5]uint16{0, 1, 0x0202} // no flags, and one address
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.TUNSETTXFILTER, uintptr(unsafe.Pointer(&filter))); errno != 0 {
		return errno
	}
	return nil
}

func openByDescriptor(name string, options tapdev.Options) (*tapdev.Device, error) {
	tap, err := lab.OpenTAP(name)
	if err = cmp.Or(err, lab.AwaitRunning(name)); err != nil {
		return nil, err
	}
	return tapdev.FromFile(tap, options)
}

func TestWhatAnEarlierReaderLeftOnATAPDoesNoHarm(t *testing.T) {
	offloads := func(fd int) error {
		return unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6|unix.TUN_F_USO4|unix.TUN_F_USO6)
	}
	for name, c := range map[string]struct {
		leave func(fd int) error
		open  opener
	}{
		"offloads":                 {offloads, tapdev.Open},
		"offloads on a descriptor": {offloads, openByDescriptor},
		"a list of MACs":           {wantOneMAC, tapdev.Open},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t)
			n.do(func() error { return cmp.Or(lab.AddTAP("eth0"), lab.Configure("eth0", a)) })
			n.leaveOnTAP(c.leave)
			n.view(n.device(c.open, "eth0", tapdev.Options{})).getsEverySize(n.kernelSocket(a, 0), group)
		})
	}
}

func TestAMultiQueueTAPHasOneReader(t *testing.T) {
	n := newNode(t)
	tap := &netlink.Tuntap{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_MULTI_QUEUE_DEFAULTS, Queues: 1}
	tap.Name = "eth0"
	n.do(func() error { return cmp.Or(netlink.LinkAdd(tap), lab.Configure("eth0", a)) })
	n.refuses(tapdev.Open, "eth0", tapdev.Options{}, tapdev.ErrBusy, "stop the program")
	must(t, tap.Fds[0].Close())

	// A process that another test is just starting holds a copy until it has started.
	var device *tapdev.Device
	await(t, "the error", nil, func() (err error) {
		device, err = n.tryDevice(tapdev.Open, "eth0", tapdev.Options{})
		return err
	})
	v := n.view(device)
	n.refuses(tapdev.Open, "eth0", tapdev.Options{}, tapdev.ErrBusy, "stop the program")
	for range 8 { // The kernel chooses a queue by the flow.
		v.getsEverySize(n.kernelSocket(a, 0), group)
	}
}

func TestVLANZeroIsUntaggedAndOtherVLANsAreCounted(t *testing.T) {
	for name, plug := range map[string]func(n node) (*tapdev.Device, wire){
		"TAP": func(n node) (*tapdev.Device, wire) { return n.openTAP("tap0"), n.sniff("tap0") },
		"interface": func(n node) (*tapdev.Device, wire) {
			w := n.cable().sniff("eth0")
			return n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}), w
		},
		"interface that sends them": func(n node) (*tapdev.Device, wire) {
			n.cable()
			return n.device(tapdev.OpenInterface, "eth0", tapdev.Options{}), n.sniff("eth0")
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t)
			device, w := plug(n)
			v := n.view(device)
			datagram := func(text string) []byte { return lab.Datagram(ip(a), ip(group), []byte(text)) }
			w.send(withVLANTag(datagram("VLAN 7"), 7))
			w.send(withVLANTag(withVLANTag(datagram("VLAN 9"), 9), 0))
			w.send(withVLANTag(datagram("VLAN 0"), 0))
			v.gets([]byte("VLAN 0"))
			equal(t, "drops", device.Counters(), tapdev.Counters{OtherVLAN: 2, LastVLAN: 9})
			w.send(withVLANTag(lab.Query{From: ip("fe80::1"), MaxDelay: 100 * time.Millisecond}.Frame(), 0))
			w.awaitItems(patience, "IS_IN "+group+" "+a+" "+b)
		})
	}
}

func TestAPausedPeerHoldsUpWritersButNotReception(t *testing.T) {
	n := newNode(t)
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	must(t, err)
	peer := os.NewFile(uintptr(fds[1]), "peer")
	defer peer.Close()
	device, err := tapdev.FromFile(os.NewFile(uintptr(fds[0]), "link"), tapdev.Options{})
	must(t, err)
	v := n.view(device)

	// fill writes until a write has waited for its deadline.
	payload := numberedBytes(1000)
	fill := func() (written int) {
		for ; written < 100_000; written++ {
			must(t, v.conn.SetWriteDeadline(time.Now().Add(time.Second)))
			if _, err := v.conn.WriteTo(payload, udpAddr(asmGroup)); errors.Is(err, os.ErrDeadlineExceeded) {
				return written
			} else if err != nil {
				t.Fatal(err)
			}
		}
		t.Fatal("no write waits for the link")
		return 0
	}
	written := fill()
	for _, frame := range [][]byte{lab.Solicitation(ip("fe80::1"), ip(hostLocal)), lab.Datagram(ip(a), ip(group), []byte("still heard"))} {
		_, err = peer.Write(frame)
		must(t, err)
	}
	v.gets([]byte("still heard"))

	// Once the peer reads again, it gets all that was written, and its answer.
	must(t, peer.SetReadDeadline(time.Now().Add(patience)))
	for frame, answered := make([]byte, 2000), false; written > 0 || !answered; {
		size, err := peer.Read(frame)
		must(t, err)
		if slices.Equal(frame[62:size], payload) {
			written--
		}
		answered = answered || frame[20] == unix.IPPROTO_ICMPV6 && frame[54] == 136
	}
	equal(t, "drops", device.Counters(), tapdev.Counters{})

	fill()
	must(t, v.conn.SetWriteDeadline(time.Time{}))
	ended := make(chan error, 1)
	go func() {
		_, err := v.conn.WriteTo(payload, udpAddr(asmGroup))
		ended <- err
	}()
	must(t, v.conn.Close())
	await(t, "Close ends the write", 1, func() int { return len(ended) })
	equal(t, "its error", errors.Is(<-ended, net.ErrClosed), true)
	go v.host.Close()
	await(t, "the device closes", true, func() bool { return device.Err() != nil })
}
