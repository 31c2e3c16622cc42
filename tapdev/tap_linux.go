package tapdev

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/songgao/water"
	"golang.org/x/sys/unix"
)

const clonePath = "/dev/net/tun"

var errInUse = fmt.Errorf("%w: stop the program that has it open, choose another name, or use it as an interface", ErrBusy)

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
	w, err := newMonitor(kernel, l.index, &tap)
	if err != nil {
		return nil, err
	}
	// The kernel can take a second to notice that we are the carrier. Until then a
	// bridge drops our frames, and a lost DAD probe is not sent again.
	w.awaitCarrier(1500 * time.Millisecond)

	frames := &frameFile{writer: newWriter(tap, false, nil)}
	frames.bell = newTAPBell(l.index)
	w.bell = frames.bell
	d := newDevice("TAP", name, frames, newStation(options.mac(l.mac[:]), l.mac), l.mtu)
	w.start(d)
	return d, nil
}

// claimTAP creates a device, or becomes the only reader of one that exists.
func claimTAP(kernel *routeSocket, name string) (_ descriptor, _ deviceInfo, err error) {
	before, err := kernel.linkNamed(ownNamespace, name)
	exists := err == nil
	switch {
	case err != nil && !errors.Is(err, unix.ENODEV):
	case exists && !before.isTAP():
		err = fmt.Errorf("%w: choose another name", ErrNotTAP)
	case before.hasReader:
		// With several queues, the kernel would let us in and share the frames out.
		err = errInUse
	default:
		err = nil
	}
	if err != nil {
		return descriptor{}, deviceInfo{}, err
	}
	tap, err := openWithWater(name, before, kernel.isAdmin() || exists && before.isOurs)
	if err != nil {
		return descriptor{}, deviceInfo{}, err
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

// forbidden has the devices that the kernel has refused us against all signs.
var forbidden sync.Map

// openWithWater takes what the kernel says of the device, which is zero if there is none.
// Water loses its descriptor when the kernel refuses the device, so it is not called for
// one that is sure to be refused.
func openWithWater(name string, l deviceInfo, permitted bool) (descriptor, error) {
	key := fmt.Sprint(l.index, name)
	_, refusedBefore := forbidden.Load(key)
	errPrivilege := fmt.Errorf("%w: run with CAP_NET_ADMIN, or use a device made by: ip tuntap add %s mode tap user $USER", os.ErrPermission, name)
	if err := unix.Access(clonePath, unix.R_OK|unix.W_OK); err == nil && (!permitted || refusedBefore) {
		return descriptor{}, errPrivilege
	}

	syscall.ForkLock.RLock() // Water does not ask for close-on-exec.
	defer syscall.ForkLock.RUnlock()
	tap, err := water.New(water.Config{DeviceType: water.TAP, PlatformSpecificParams: water.PlatformSpecificParams{
		Name: name, Persist: l.index != 0, MultiQueue: l.multiQueue,
	}})
	var ioctl *os.SyscallError
	switch refused := errors.As(err, &ioctl); {
	case refused && errors.Is(err, os.ErrPermission):
		forbidden.Store(key, true)
		return descriptor{}, errPrivilege
	case errors.Is(err, unix.EBUSY):
		return descriptor{}, errInUse
	case errors.Is(err, os.ErrPermission):
		return descriptor{}, fmt.Errorf("%w on %s: run as root, or give it its usual mode 0666", os.ErrPermission, clonePath)
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return descriptor{}, fmt.Errorf("%w at %s: run modprobe tun, or pass the device into the container", ErrNoDriver, clonePath)
	case err != nil:
		return descriptor{}, fmt.Errorf("open %s: %w", clonePath, err)
	}
	file, _ := tap.ReadWriteCloser.(*os.File)
	return unwatched(descriptorOf(file))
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
	return err == nil, l.isTAP(), err
}
