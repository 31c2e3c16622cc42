package tapdev

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const clonePath = "/dev/net/tun"

var errInUse = fmt.Errorf("%w: stop the program that has it open, or choose another name", ErrBusy)

func open(name string, options Options) (_ *Device, err error) {
	kernel, err := newRouteSocket()
	if err != nil {
		return nil, err
	}
	defer closeOnError(kernel, &err)
	bridge, err := findBridge(kernel, options.Bridge)
	if err != nil {
		return nil, err
	}
	tap, l, err := claimTAP(kernel, name)
	if err != nil {
		return nil, err
	}
	defer closeOnError(tap, &err)

	if options.Bridge != "" {
		if err := joinBridge(kernel, l, bridge); err != nil {
			return nil, err
		}
	}
	// Without the privilege, an existing device is its owner's to bring up.
	if err := kernel.setUp(l.index); err != nil && !errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("bring it up: %w", err)
	}
	w, err := newWatcher(kernel, l.index, &tap)
	if err != nil {
		return nil, err
	}
	// The kernel can take a second to notice that we are the carrier. Until then a
	// bridge drops our frames, and a lost DAD probe is not sent again.
	w.awaitCarrier(1500 * time.Millisecond)

	port := &filePort{writer: newWriter(tap, false, nil)}
	d := newDevice("TAP", name, port, newStation(options.mac(l.mac[:]), l.mac), l.mtu)
	w.start(d)
	return d, nil
}

// claimTAP creates a device, or becomes the only reader of one that exists.
func claimTAP(kernel *routeSocket, name string) (_ descriptor, _ link, err error) {
	before, err := kernel.linkNamed(ownNamespace, name)
	exists := err == nil
	var flags uint16
	switch {
	case errors.Is(err, unix.ENODEV):
		flags = unix.IFF_TUN_EXCL
	case err != nil:
		return descriptor{}, link{}, err
	case before.queues > 0:
		// The kernel would let us in, and share the frames out between the readers.
		return descriptor{}, link{}, errInUse
	case before.multiQueue:
		flags = unix.IFF_MULTI_QUEUE
	}
	tap, err := openQueue(name, flags)
	if err != nil {
		return descriptor{}, link{}, err
	}
	defer closeOnError(tap, &err)

	l, err := kernel.linkNamed(ownNamespace, name)
	switch {
	case err != nil:
	case l.queues > 1:
		err = errInUse
	case exists:
		err = tap.control(func(fd int) error { return cmp.Or(clearOffloads(fd), clearMACs(fd)) })
	default:
		l.mac = highMAC()
		err = kernel.setLink(l.index, attribute(unix.IFLA_ADDRESS, l.mac[:]))
	}
	return tap, l, err
}

func openQueue(name string, flags uint16) (descriptor, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return descriptor{}, err
	}
	fd, err := unix.Open(clonePath, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	switch {
	case errors.Is(err, os.ErrPermission):
		return descriptor{}, fmt.Errorf("%w on %s: run as root, or give it its usual mode 0666", os.ErrPermission, clonePath)
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return descriptor{}, fmt.Errorf("%w at %s: run modprobe tun, or pass the device into the container", ErrNoDriver, clonePath)
	case err != nil:
		return descriptor{}, fmt.Errorf("open %s: %w", clonePath, err)
	}

	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | flags)
	switch err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); {
	case err == nil:
		return newDescriptor(fd, name), nil // The poller can watch it only from now on.
	case errors.Is(err, os.ErrPermission):
		err = fmt.Errorf("%w: run with CAP_NET_ADMIN, or use a device made by: ip tuntap add %s mode tap user $USER", os.ErrPermission, name)
	case errors.Is(err, unix.EBUSY):
		err = errInUse
	case errors.Is(err, unix.EINVAL):
		err = fmt.Errorf("%w: choose another name", ErrNotTAP)
	}
	_ = unix.Close(fd) // The first error is the one to tell.
	return descriptor{}, err
}

// clearOffloads takes back what an earlier reader, such as a virtual machine, has
// promised to do for the kernel. Frames would come merged, and with no checksum.
func clearOffloads(fd int) error {
	if err := unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, 0); err != nil {
		return fmt.Errorf("turn its offloads off: %w", err)
	}
	return nil
}

// clearMACs removes the list of wanted MACs that an earlier reader has left.
func clearMACs(fd int) error {
	var noMACs struct{ flags, count uint16 }
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.TUNSETTXFILTER, uintptr(unsafe.Pointer(&noMACs))); errno != 0 {
		return fmt.Errorf("remove its list of MACs: %w", errno)
	}
	return nil
}

// highMAC returns a random address from the top of the unicast range. A bridge
// takes the lowest MAC among its ports, so it will not take this one.
func highMAC() [6]byte {
	mac := [6]byte{0xfe, 0xff}
	_, _ = rand.Read(mac[2:]) // It does not fail on any system that we support.
	return mac
}

func isTAP(name string) (exists, tap bool, err error) {
	kernel, err := newRouteSocket()
	if err != nil {
		return false, false, err
	}
	defer kernel.Close()
	l, err := kernel.linkNamed(ownNamespace, name)
	if errors.Is(err, unix.ENODEV) {
		return false, false, nil
	}
	return err == nil, l.kind == "tun" && l.ethernet, err
}
