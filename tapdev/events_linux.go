package tapdev

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// eventSocket hears of changes to links.
type eventSocket struct {
	descriptor
	message, ancillary []byte
}

// news is what a run of events says of one device, beyond its state at their end.
type news struct {
	changed     bool
	interrupted bool // frames did not get through for a time, or may not have
	removed     bool // it left its namespace
}

func newEventSocket() (_ *eventSocket, err error) {
	socket, err := newRouteSocket()
	if err != nil {
		return nil, err
	}
	defer closeOnError(socket, &err)
	err = socket.control(func(fd int) error {
		return unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK})
	})
	if err != nil {
		return nil, fmt.Errorf("listen for changes to links: %w", err)
	}
	return &eventSocket{socket.descriptor, make([]byte, maxMessage), make([]byte, unix.CmsgSpace(4))}, nil
}

// listenIn reports whether the socket now hears a namespace's events. For another
// than our own, that needs CAP_NET_BROADCAST.
func (s *eventSocket) listenIn(n namespace) bool {
	all := 1
	if n == ownNamespace {
		all = 0
	}
	err := s.control(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_LISTEN_ALL_NSID, all) })
	return err == nil || n == ownNamespace
}

// await waits for news of a device or its master, or until a deadline that is not
// zero. It always empties the queue: once that has overflowed, the kernel drops all
// further events without a word until it is empty.
func (s *eventSocket) await(in namespace, device deviceInfo, deadline time.Time) (n news, err error) {
	if err := s.SetReadDeadline(deadline); err != nil {
		return n, err
	}
	var failure error
	err = s.conn.Read(func(fd uintptr) bool {
		for {
			size, controlSize, _, _, err := unix.Recvmsg(int(fd), s.message, s.ancillary, 0)
			switch {
			case errors.Is(err, unix.EAGAIN):
				return n.changed
			case errors.Is(err, unix.ENOBUFS):
				n.changed, n.interrupted = true, true
			case err != nil:
				failure = err
				return true
			case origin(s.ancillary[:controlSize]) == in:
				n.add(s.message[:size], device)
			}
		}
	})
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		err = failure
	}
	return n, err
}

// origin returns the namespace that an event's control message names.
func origin(control []byte) namespace {
	if len(control) < unix.CmsgLen(4) {
		return ownNamespace
	}
	return namespace(asNumber(control[unix.CmsgLen(0):]))
}

func (n *news) add(event []byte, device deviceInfo) {
	kind, body := splitMessage(event)
	switch l := parseLink(body); l.index {
	case device.index:
		n.changed = true
		n.interrupted = n.interrupted || kind == unix.RTM_DELLINK || !l.works()
		// A bridge uses the same message for a port that leaves it.
		n.removed = n.removed || kind == unix.RTM_DELLINK && body[0] == unix.AF_UNSPEC
	case device.master:
		n.changed = true // It may have a new name.
	}
}
