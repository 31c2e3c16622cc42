package tapdev

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/songgao/water"
	"golang.org/x/sys/unix"
)

const clonePath = "/dev/net/tun"

func open(name string, options Options) (_ *Device, err error) {
	watch, err := newLinkWatch()
	if err != nil {
		return nil, err
	}
	defer closeOnError(watch, &err)

	_, err = watch.indexOf(name)
	exists := err == nil
	if !exists && !errors.Is(err, unix.ENODEV) {
		return nil, err
	}
	if err := probe(name, exists); err != nil {
		return nil, err
	}
	file, err := openFile(name, exists)
	if err != nil {
		return nil, err
	}
	defer closeOnError(file, &err)

	// Without the privilege, an existing device is its owner's to bring up.
	if err := watch.setUp(name); err != nil && (!exists || !errors.Is(err, os.ErrPermission)) {
		return nil, fmt.Errorf("bring it up: %w", err)
	}
	state, err := watch.subscribe(name)
	if err != nil {
		return nil, err
	}
	d := newDevice(name, file, options.mac(state.mac), state.mtu)
	d.watch = watch
	d.spawn(func() { d.follow(watch, state) })
	return d, nil
}

func closeOnError(c interface{ Close() error }, err *error) {
	if *err != nil {
		_ = c.Close() // The first error is the one to tell.
	}
}

// probe finds what would stop water, which tells the causes apart poorly and
// leaks its descriptor when it fails.
func probe(name string, exists bool) error {
	fd, err := unix.Open(clonePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	switch {
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w on %s: run as root, or give it its usual mode 0666", os.ErrPermission, clonePath)
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return fmt.Errorf("%w at %s: run modprobe tun, or pass the device into the container", ErrNoDriver, clonePath)
	case err != nil:
		return fmt.Errorf("open %s: %w", clonePath, err)
	}
	defer unix.Close(fd)

	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	// For a new device, ask for no type. The kernel checks the privilege first,
	// and then refuses with EINVAL, having created nothing.
	if exists {
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	}
	switch err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); {
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w: run with CAP_NET_ADMIN, or use a device made by: ip tuntap add %s mode tap user $USER", os.ErrPermission, name)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%w: stop the program that has it open, or choose another name", ErrBusy)
	case errors.Is(err, unix.EINVAL) && exists:
		return fmt.Errorf("%w: choose another name", ErrNotTAP)
	case errors.Is(err, unix.EINVAL):
		return nil
	default:
		return err
	}
}

func openFile(name string, exists bool) (*os.File, error) {
	// water does not set close-on-exec, so no child may start until we have.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()

	// water sets persistence either way, and so would doom a device that exists.
	tap, err := water.New(water.Config{
		DeviceType:             water.TAP,
		PlatformSpecificParams: water.PlatformSpecificParams{Name: name, Persist: exists},
	})
	if err != nil {
		return nil, err
	}
	file, ok := tap.ReadWriteCloser.(*os.File)
	if !ok {
		return nil, errors.Join(errors.New("water gave no file"), tap.Close())
	}
	if err := control(file, func(fd int) error { unix.CloseOnExec(fd); return nil }); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// control runs f on the descriptor. File.Fd would make it blocking, and then
// Close could not end a Read.
func control(file *os.File, f func(fd int) error) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var inner error
	err = raw.Control(func(fd uintptr) { inner = f(int(fd)) })
	return cmp.Or(err, inner)
}

func adopt(f *os.File, options Options) (*Device, error) {
	name, copied, socketType := f.Name(), -1, 0
	err := control(f, func(fd int) (err error) {
		if socketType, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE); err != nil {
			name, err = tapName(fd)
		} else if socketType == unix.SOCK_STREAM {
			err = fmt.Errorf("%w: a stream socket does not keep frames apart", ErrNotTAP)
		}
		if err != nil {
			return err
		}
		if err := unix.SetNonblock(fd, true); err != nil {
			return err
		}
		// Only a file that is non-blocking when it is made uses Go's poller.
		copied, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	_ = f.Close() // The copy keeps the device open.
	d := newDevice(name, os.NewFile(uintptr(copied), name), options.mac(nil), uint32(cmp.Or(options.MTU, 1500)))
	d.connectionless = socketType == unix.SOCK_DGRAM || socketType == unix.SOCK_RAW
	return d, nil
}

// tapName checks that fd is a TAP device of bare Ethernet frames, and returns its
// name.
func tapName(fd int) (string, error) {
	var request unix.Ifreq
	if err := unix.IoctlIfreq(fd, unix.TUNGETIFF, &request); err != nil {
		return "", fmt.Errorf("%w: %w", ErrNotTAP, err)
	}
	if flags := request.Uint16(); flags&unix.IFF_TAP == 0 || flags&unix.IFF_VNET_HDR != 0 {
		return "", fmt.Errorf("%w: set it up with IFF_TAP and IFF_NO_PI, and without IFF_VNET_HDR", ErrNotTAP)
	}
	return request.Name(), nil
}
