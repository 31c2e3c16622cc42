package tapdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// localMetric is below the 256 of the route that the kernel gives every interface.
const localMetric uint32 = 128

// serveLocal takes the source that the device has had so far, which may be none.
func serveLocal(name string, old, source netip.Addr) error {
	kernel, err := newRouteSocket()
	if err != nil {
		return err
	}
	defer kernel.Close()
	l, err := kernel.linkNamed(ownNamespace, name)
	if err != nil {
		return err
	} else if !l.isTAP() {
		return ErrNotTAP
	}
	switch err := kernel.changeAddress(unix.RTM_NEWADDR, l.index, source); {
	case errors.Is(err, unix.EACCES):
		return errors.New("IPv6 is off on it; turn it on with: sysctl net.ipv6.conf.default.disable_ipv6=0")
	case err != nil && !errors.Is(err, unix.EEXIST):
		return fmt.Errorf("add the address %v: %w", source, err)
	}
	if old.IsValid() && old != source {
		_ = kernel.changeAddress(unix.RTM_DELADDR, l.index, old) // It fails if that is gone already.
	}
	if err := kernel.routeMulticast(l.index); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add the route: %w", err)
	}
	return nil
}

// changeAddress adds or deletes an address that is usable at once, and brings no route.
func (s *routeSocket) changeAddress(kind uint16, index int32, a netip.Addr) error {
	flags := uint16(unix.NLM_F_ACK)
	if kind == unix.RTM_NEWADDR {
		flags |= unix.NLM_F_CREATE
	}
	ifaddrmsg := binary.NativeEndian.AppendUint32([]byte{unix.AF_INET6, 128, 0, unix.RT_SCOPE_UNIVERSE}, uint32(index))
	_, err := s.call(kind, flags, ifaddrmsg, attribute(unix.IFA_LOCAL, a.AsSlice()), number(unix.IFA_FLAGS, uint32(unix.IFA_F_NODAD|unix.IFA_F_NOPREFIXROUTE)))
	return err
}

// routeMulticast uses the local table, as the kernel looks no further for multicast.
func (s *routeSocket) routeMulticast(index int32) error {
	rtmsg := [unix.SizeofRtMsg]byte{unix.AF_INET6, 8, 0, 0, unix.RT_TABLE_LOCAL, unix.RTPROT_STATIC, unix.RT_SCOPE_UNIVERSE, unix.RTN_UNICAST}
	_, err := s.call(unix.RTM_NEWROUTE, unix.NLM_F_ACK|unix.NLM_F_CREATE, rtmsg[:],
		attribute(unix.RTA_DST, []byte{0xff, 15: 0}), number(unix.RTA_OIF, index), number(unix.RTA_PRIORITY, localMetric))
	return err
}
