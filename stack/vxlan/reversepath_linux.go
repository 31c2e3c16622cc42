package vxlan

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"
)

const (
	// A path that has passed is trusted for pathLifetime, and maxPaths are remembered.
	pathLifetime = time.Second
	maxPaths     = 4096

	loopbackDevice = 1

	// Package syscall lacks these.
	routeMark, routeFlagFIBMatch = 16, 0x2000
)

// reversePath tells whether a datagram came by the interface that leads back to its
// source. Linux gives a socket what is sent to its address from any interface, so that
// is what shows a datagram to have come through the VPN.
//
// Binding the socket to one device would not do: the address may be on another, and a
// VPN may make its device anew.
type reversePath struct {
	netlink int
	mark    uint32 // the socket's, which routing rules may look at

	mu    sync.Mutex // held for a question and its answer
	reply []byte

	// These are the reader's.
	passed map[arrival]struct{}
	since  time.Time
}

// newReversePath returns nil for a socket that is bound to a device, and so hears no other.
func newReversePath(socket int) (*reversePath, error) {
	if device, _ := syscall.GetsockoptInt(socket, syscall.SOL_SOCKET, soBindToIfindex); device != 0 {
		return nil, nil
	}
	fd, err := socketBeside(socket, syscall.AF_NETLINK, syscall.SOCK_RAW|syscall.SOCK_NONBLOCK, syscall.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	mark, _ := syscall.GetsockoptInt(socket, syscall.SOL_SOCKET, syscall.SO_MARK) // Without one it is zero.
	r := &reversePath{netlink: fd, mark: uint32(mark), reply: make([]byte, 4096), passed: map[arrival]struct{}{}}

	// A system that does not answer such questions would have every datagram dropped.
	if _, err := r.route(netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.Addr{}); err != nil && !errors.Is(err, syscall.ENETUNREACH) {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *reversePath) leadsBack(a arrival) bool {
	if a.from.Zone() != "" {
		return true // The zone is the interface, and is part of the address.
	}
	if now := time.Now(); now.Sub(r.since) > pathLifetime || len(r.passed) == maxPaths {
		clear(r.passed)
		r.since = now
	}
	if _, ok := r.passed[a]; ok {
		return true
	}
	// What this machine sends to itself seems to come by the device that has the address.
	// In IPv4, Linux itself drops any such source that comes from outside.
	back, err := r.route(a.from, a.address)
	ok := err == nil && (slices.Contains(back.devices, a.device) && r.isInside(back, a.address) || back.local && (a.from.Is4() || a.device == loopbackDevice))
	if ok {
		r.passed[a] = struct{}{}
	}
	return ok
}

// route is what the kernel says of the way to an address.
type route struct {
	devices   []uint32
	local     bool // the address is this machine's own, on that device
	isDefault bool
}

// isInside is false for a default route, unless its device has our address. A VPN that
// routes each peer by itself leaves the other allowed addresses to that route.
func (r *reversePath) isInside(way route, ours netip.Addr) bool {
	if !way.isDefault || !ours.IsValid() {
		return !way.isDefault
	}
	home, err := r.route(ours, netip.Addr{})
	return err == nil && home.local && slices.ContainsFunc(way.devices, func(d uint32) bool { return slices.Contains(home.devices, d) })
}

func (r *reversePath) route(to, from netip.Addr) (way route, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, err := syscall.Write(r.netlink, r.request(to, from)); err != nil {
		return way, err
	}
	n, err := syscall.Read(r.netlink, r.reply) // The answer is there once the write returns.
	if err != nil {
		return way, err
	}
	messages, err := syscall.ParseNetlinkMessage(r.reply[:n])
	if err != nil || len(messages) == 0 || len(messages[0].Data) < syscall.SizeofRtMsg {
		return way, syscall.EBADMSG
	}
	m := &messages[0]
	if m.Header.Type == syscall.NLMSG_ERROR {
		return way, syscall.Errno(-int32(binary.NativeEndian.Uint32(m.Data)))
	}
	attributes, err := syscall.ParseNetlinkRouteAttr(m)
	for _, a := range attributes {
		switch hops := a.Value; a.Attr.Type {
		case syscall.RTA_OIF:
			way.devices = append(way.devices, binary.NativeEndian.Uint32(a.Value))
		case syscall.RTA_MULTIPATH:
			for len(hops) >= syscall.SizeofRtNexthop {
				way.devices = append(way.devices, binary.NativeEndian.Uint32(hops[4:]))
				hops = hops[min(len(hops), max(syscall.SizeofRtNexthop, int(binary.NativeEndian.Uint16(hops)))):]
			}
		}
	}
	const atLength, atType = 1, 7
	way.local, way.isDefault = m.Data[atType] == syscall.RTN_LOCAL, m.Data[atLength] <= 3 // 0.0.0.0/1 and 2000::/3 serve as such too.
	return way, err
}

func (r *reversePath) request(to, from netip.Addr) []byte {
	message := syscall.RtMsg{Family: syscall.AF_INET6, Dst_len: uint8(to.BitLen()), Flags: routeFlagFIBMatch}
	if to.Is4() {
		message.Family = syscall.AF_INET
	}
	var attributes []byte
	add := func(kind uint16, value []byte) {
		attributes = slices.Concat(attributes, bytesOf(&syscall.RtAttr{Len: uint16(syscall.SizeofRtAttr + len(value)), Type: kind}), value)
	}
	if add(syscall.RTA_DST, to.AsSlice()); from.BitLen() == to.BitLen() {
		message.Src_len = message.Dst_len
		add(syscall.RTA_SRC, from.AsSlice())
	}
	if r.mark != 0 {
		add(routeMark, bytesOf(&r.mark))
	}
	header := syscall.NlMsghdr{Len: uint32(syscall.SizeofNlMsghdr + syscall.SizeofRtMsg + len(attributes)), Type: syscall.RTM_GETROUTE, Flags: syscall.NLM_F_REQUEST}
	return slices.Concat(bytesOf(&header), bytesOf(&message), attributes)
}

func (r *reversePath) close() { _ = syscall.Close(r.netlink) } // It has nothing to flush.
