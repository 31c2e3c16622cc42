package mldproto

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// WriteInfo says how one datagram leaves. A zero field keeps the socket's choice.
type WriteInfo struct {
	NIC      tcpip.NICID
	Source   netip.Addr // an address of that NIC
	HopLimit int
}

// writer is the calls of a [Conn] that send.
type writer struct {
	udp *udpSocket

	// multicastNIC is kept here, as netstack's option for it differs between versions.
	multicastNIC atomic.Int32
}

// WriteWithInfo sends b to an address or a group, whose zone, if any, is the name
// or number of the NIC to send on. A socket that has a remote address sends only
// there, and takes the zero AddrPort for it.
func (w *writer) WriteWithInfo(b []byte, to netip.AddrPort, info WriteInfo) (int, error) {
	u := w.udp
	options, err := w.writeOptions(to, info)
	if err == nil {
		err = u.awaitWrite(func() (bool, tcpip.Error) {
			_, err := u.endpoint.Write(bytes.NewReader(b), options)
			_, wait := err.(*tcpip.ErrWouldBlock)
			return !wait, err
		})
	}
	if err != nil {
		return 0, u.opError("write", netAddr(cmp.Or(to, u.remote)), err)
	}
	return len(b), nil
}

func (w *writer) writeOptions(to netip.AddrPort, info WriteInfo) (options tcpip.WriteOptions, err error) {
	switch given, remote := to != (netip.AddrPort{}), w.udp.remote; {
	case given && remote.IsValid():
		return options, net.ErrWriteToConnected
	case remote.IsValid():
		to = remote
	case !given:
		return options, errnoError{fmt.Errorf("%w: no destination", ErrBadAddress), syscall.EDESTADDRREQ}
	}
	full, err := w.udp.fullAddress(to)
	if err = cmp.Or(err, w.checkNIC(info.NIC), checkHopLimit(info.HopLimit)); err != nil {
		return options, err
	}
	if full.NIC = cmp.Or(info.NIC, full.NIC); full.NIC == 0 && to.Addr().IsMulticast() {
		full.NIC = tcpip.NICID(w.multicastNIC.Load())
	}
	options.To = &full

	control := &options.ControlMessages
	control.HasHopLimit, control.HopLimit = info.HopLimit != 0, uint8(info.HopLimit)
	if info.Source.IsValid() {
		control.HasIPv6PacketInfo = true
		control.IPv6PacketInfo = tcpip.IPv6PacketInfo{NIC: full.NIC, Addr: tcpip.AddrFrom16(info.Source.As16())}
		err = checkSource(info.Source)
	}
	return options, err
}

// Write sends b to [UDPOptions.Remote].
func (w *writer) Write(b []byte) (int, error) {
	return w.WriteWithInfo(b, netip.AddrPort{}, WriteInfo{})
}

// WriteToUDPAddrPort is WriteWithInfo with the socket's own choices.
func (w *writer) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	return w.WriteWithInfo(b, to, WriteInfo{})
}

// WriteToUDP is WriteToUDPAddrPort with a *[net.UDPAddr].
func (w *writer) WriteToUDP(b []byte, to *net.UDPAddr) (int, error) { return w.WriteTo(b, to) }

// WriteTo sends b to a *[net.UDPAddr], which may be a group. Its zone, if any,
// is the name or number of the NIC to send on.
func (w *writer) WriteTo(b []byte, to net.Addr) (int, error) {
	given, _ := to.(*net.UDPAddr)
	target := given.AddrPort()
	if !target.IsValid() || given.Port != int(target.Port()) {
		return 0, w.udp.opError("write", to, fmt.Errorf("%w: not an IPv6 UDP address", ErrBadAddress))
	}
	return w.WriteToUDPAddrPort(b, target)
}

// WriteMsgUDPAddrPort is WriteToUDPAddrPort. It refuses control messages, whose
// form is an operating system's: WriteWithInfo does what they would.
func (w *writer) WriteMsgUDPAddrPort(b, oob []byte, to netip.AddrPort) (n, oobn int, err error) {
	if len(oob) > 0 {
		return 0, 0, w.udp.opError("write", netAddr(to), fmt.Errorf("%w: control messages; use WriteWithInfo", errors.ErrUnsupported))
	}
	n, err = w.WriteToUDPAddrPort(b, to)
	return n, 0, err
}

// WriteMsgUDP is WriteMsgUDPAddrPort with a *[net.UDPAddr], which is nil for a
// socket that has a remote address.
func (w *writer) WriteMsgUDP(b, oob []byte, to *net.UDPAddr) (n, oobn int, err error) {
	if to == nil || len(oob) > 0 {
		return w.WriteMsgUDPAddrPort(b, oob, to.AddrPort())
	}
	n, err = w.WriteTo(b, to)
	return n, 0, err
}

// SetWriteDeadline makes writes fail with [os.ErrDeadlineExceeded] from t on, also
// those that wait for room in the stack or for another write. Neither it nor Close
// can end the one write that is inside a blocked link.
func (w *writer) SetWriteDeadline(t time.Time) error { return w.udp.setDeadline(&w.udp.written, t) }

// SetWriteBuffer sets how many bytes may be on their way out before a write waits.
func (w *writer) SetWriteBuffer(bytes int) error {
	return w.udp.setBuffer("write", bytes, (*tcpip.SocketOptions).SetSendBufferSize)
}

// SetMulticastInterface sets the NIC that datagrams to a group leave on. With
// zero, the default, the stack's routes decide.
func (w *writer) SetMulticastInterface(nic tcpip.NICID) error {
	return w.udp.set(func() error {
		err := w.checkNIC(nic)
		if err == nil {
			w.multicastNIC.Store(int32(nic))
		}
		return err
	})
}

// SetMulticastHopLimit sets the hop limit of datagrams to a group. The default,
// 1, keeps them on the link, and 0 keeps them in the stack.
func (w *writer) SetMulticastHopLimit(hops int) error {
	return w.udp.set(func() error {
		if err := checkHopLimit(hops); err != nil {
			return err
		}
		return goError(w.udp.endpoint.SetSockOptInt(tcpip.MulticastTTLOption, hops))
	})
}

// SetMulticastLoopback sets whether sockets on this stack get the datagrams
// that this one sends to a group. By default they do.
func (w *writer) SetMulticastLoopback(on bool) error {
	return w.udp.set(func() error {
		w.udp.endpoint.SocketOptions().SetMulticastLoop(on)
		return nil
	})
}

// checkNIC lets zero pass, which names none.
func (w *writer) checkNIC(nic tcpip.NICID) (err error) {
	if nic != 0 {
		_, err = w.udp.protocol.NIC(nic)
	}
	return err
}

func checkHopLimit(hops int) error {
	if hops < 0 || hops > 255 {
		return fmt.Errorf("hop limit %d is not between 0 and 255", hops)
	}
	return nil
}
