package tapdev

import (
	"cmp"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

func adopt(f *os.File, options Options) (*Device, error) {
	conn, err := f.SyscallConn()
	if err != nil {
		return nil, err
	}
	name, copied, socketType := f.Name(), -1, 0
	err = descriptor{f, conn}.control(func(fd int) (err error) {
		if socketType, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE); err != nil {
			socketType = 0
			name, err = adoptTAP(fd)
		} else if socketType == unix.SOCK_STREAM {
			err = fmt.Errorf("%w: a stream socket does not keep frames apart", ErrNotTAP)
		}
		if err != nil {
			return err
		}
		if err := unix.SetNonblock(fd, true); err != nil {
			return err
		}
		copied, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	own, err := unwatched(newDescriptor(copied, name))
	if err != nil {
		return nil, err
	}
	_ = f.Close() // The copy keeps the device open.
	p := adoptedIO(own, socketType)
	return newDevice("TAP", name, p, newStation(options.mac(nil), [6]byte{}), uint32(cmp.Or(options.MTU, 1500))), nil
}

// adoptedIO takes the type of the socket, or zero for a TAP device.
func adoptedIO(d descriptor, socketType int) frameIO {
	if socketType == unix.SOCK_RAW {
		if p, err := newPacketSocket(d); err == nil { // Only a packet socket takes its options.
			return p
		}
	}
	return &frameFile{newWriter(d, socketType != 0, nil), socketType == unix.SOCK_DGRAM || socketType == unix.SOCK_RAW}
}

// adoptTAP checks that fd is a TAP device of bare Ethernet frames, and returns its
// name. Its filters are the other process's business, and stay.
func adoptTAP(fd int) (string, error) {
	var request unix.Ifreq
	if err := unix.IoctlIfreq(fd, unix.TUNGETIFF, &request); err != nil {
		return "", fmt.Errorf("%w: %w", ErrNotTAP, err)
	}
	if flags := request.Uint16(); flags&unix.IFF_TAP == 0 || flags&unix.IFF_VNET_HDR != 0 {
		return "", fmt.Errorf("%w: set it up with IFF_TAP and IFF_NO_PI, and without IFF_VNET_HDR", ErrNotTAP)
	}
	_ = clearOffloads(fd) // A sandbox may forbid this, and offloads are seldom on.
	return request.Name(), nil
}
