package tapdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// linkState is what the kernel says of a device.
type linkState struct {
	index  uint32
	up     bool
	live   bool   // up, with a carrier
	master uint32 // the bridge that it is a port of, or zero
	mtu    uint32
	mac    []byte
}

// linkWatch is a routing socket, through which the kernel answers questions
// about devices and tells of their changes.
type linkWatch struct {
	*os.File
	buffer []byte
}

func newLinkWatch() (*linkWatch, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a routing socket: %w", err)
	}
	return &linkWatch{os.NewFile(uintptr(fd), "routing socket"), make([]byte, 32<<10)}, nil
}

func (w *linkWatch) ioctl(name string, f func(fd int, request *unix.Ifreq) error) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	return control(w.File, func(fd int) error { return f(fd, request) })
}

func (w *linkWatch) setUp(name string) error {
	return w.ioctl(name, func(fd int, request *unix.Ifreq) error {
		if err := unix.IoctlIfreq(fd, unix.SIOCGIFFLAGS, request); err != nil || request.Uint16()&unix.IFF_UP != 0 {
			return err
		}
		request.SetUint16(request.Uint16() | unix.IFF_UP)
		return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request)
	})
}

// indexOf returns the device's index, or ENODEV.
func (w *linkWatch) indexOf(name string) (index uint32, err error) {
	err = w.ioctl(name, func(fd int, request *unix.Ifreq) error {
		err := unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, request)
		index = request.Uint32()
		return err
	})
	return index, err
}

// subscribe starts the news of changes, and returns the device's state.
func (w *linkWatch) subscribe(name string) (linkState, error) {
	index, err := w.indexOf(name)
	if err != nil {
		return linkState{}, err
	}
	err = control(w.File, func(fd int) error {
		return unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK})
	})
	if err == nil {
		err = w.ask(index)
	}
	if err != nil {
		return linkState{}, fmt.Errorf("follow its state: %w", err)
	}
	state, _, err := w.next(index)
	if err != nil || !state.up || state.live {
		return state, err
	}

	// The kernel can take a second to notice that we are the carrier. Until then a
	// bridge drops our frames, and a lost DAD probe is not sent again.
	if err := w.SetReadDeadline(time.Now().Add(1500 * time.Millisecond)); err != nil {
		return state, err
	}
	for !state.live {
		later, _, err := w.next(index)
		if err != nil {
			break // It is not live yet, or gone: the device's goroutines will tell.
		}
		state = later
	}
	return state, w.SetReadDeadline(time.Time{})
}

// ask has the kernel send the device's state.
func (w *linkWatch) ask(index uint32) error {
	request := make([]byte, unix.SizeofNlMsghdr+unix.SizeofIfInfomsg)
	binary.NativeEndian.PutUint32(request, uint32(len(request)))
	binary.NativeEndian.PutUint16(request[4:], unix.RTM_GETLINK)
	binary.NativeEndian.PutUint16(request[6:], unix.NLM_F_REQUEST)
	binary.NativeEndian.PutUint32(request[unix.SizeofNlMsghdr+4:], index)
	_, err := w.Write(request)
	return err
}

// next waits for news of the device, and reports whether some before it was lost.
func (w *linkWatch) next(index uint32) (_ linkState, missed bool, _ error) {
	for {
		n, err := w.Read(w.buffer)
		if errors.Is(err, unix.ENOBUFS) {
			missed, err = true, w.ask(index)
		}
		if err != nil {
			return linkState{}, false, err
		}
		messages, _ := syscall.ParseNetlinkMessage(w.buffer[:n]) // Only another device's can be too long.
		for _, m := range messages {
			if m.Header.Type == unix.NLMSG_ERROR {
				return linkState{}, false, ErrGone
			}
			if state, ok := parseLink(m); ok && state.index == index {
				return state, missed, nil
			}
		}
	}
}

func parseLink(m syscall.NetlinkMessage) (linkState, bool) {
	if m.Header.Type != unix.RTM_NEWLINK || len(m.Data) < unix.SizeofIfInfomsg || m.Data[0] != unix.AF_UNSPEC {
		return linkState{}, false
	}
	flags := binary.NativeEndian.Uint32(m.Data[8:])
	state := linkState{index: binary.NativeEndian.Uint32(m.Data[4:]), up: flags&unix.IFF_UP != 0}
	state.live = state.up && flags&unix.IFF_RUNNING != 0
	attributes, err := syscall.ParseNetlinkRouteAttr(&m)
	for _, a := range attributes {
		switch {
		case a.Attr.Type == unix.IFLA_ADDRESS:
			state.mac = slices.Clone(a.Value)
		case a.Attr.Type == unix.IFLA_MTU && len(a.Value) == 4:
			state.mtu = binary.NativeEndian.Uint32(a.Value)
		case a.Attr.Type == unix.IFLA_MASTER && len(a.Value) == 4:
			state.master = binary.NativeEndian.Uint32(a.Value)
		}
	}
	return state, err == nil && state.mtu != 0
}

// follow acts on the device's changes until the watch is closed. It is the
// reader that finds a device deleted.
func (d *Device) follow(w *linkWatch, was linkState) {
	for {
		state, missed, err := w.next(was.index)
		if err != nil {
			return
		}
		if state.mtu != was.mtu {
			d.SetMTU(state.mtu)
		}
		if state.live && (missed || !was.live || state.master != was.master) {
			d.mu.Lock()
			callbacks := d.onLinkUp
			d.mu.Unlock()
			for _, f := range callbacks {
				f()
			}
		}
		was = state
	}
}
