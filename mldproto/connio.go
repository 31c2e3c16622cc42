package mldproto

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// Datagram tells where a datagram came from and went to.
type Datagram struct {
	Source      netip.AddrPort
	Destination netip.Addr // the group, or for unicast an address of ours
	NIC         tcpip.NICID
}

// ReadDatagram waits for a datagram and copies as much of it as fits into b.
func (c *Conn) ReadDatagram(b []byte) (int, Datagram, error) {
	var result tcpip.ReadResult
	err := c.await(&c.read, func() (err tcpip.Error) {
		c.read.buffer = b
		result, err = c.udp.Read(&c.read.buffer, tcpip.ReadOptions{NeedRemoteAddr: true})
		c.read.buffer = nil
		if _, full := err.(*tcpip.ErrBadBuffer); full {
			return nil // b is empty.
		}
		return err
	})
	if err != nil {
		return 0, Datagram{}, c.opError("read", nil, err)
	}
	from, to := result.RemoteAddr, result.ControlMessages.IPv6PacketInfo
	source := netip.AddrPortFrom(netip.AddrFrom16(from.Addr.As16()), from.Port)
	return result.Count, Datagram{source, netip.AddrFrom16(to.Addr.As16()), to.NIC}, nil
}

// ReadFrom is ReadDatagram with only the source, as a *[net.UDPAddr]. The zone
// of a link-local source is its NIC's number.
func (c *Conn) ReadFrom(b []byte) (int, net.Addr, error) {
	n, d, err := c.ReadDatagram(b)
	if err != nil {
		return 0, nil, err
	}
	from := net.UDPAddrFromAddrPort(d.Source)
	if d.Source.Addr().IsLinkLocalUnicast() {
		from.Zone = strconv.Itoa(int(d.NIC))
	}
	return n, from, nil
}

// WriteTo sends b to a *[net.UDPAddr], which may be a group. Its zone, if any,
// is the name or number of the NIC to send on.
func (c *Conn) WriteTo(b []byte, to net.Addr) (int, error) {
	full, err := c.fullAddress(to)
	if err == nil {
		err = c.await(&c.written, func() tcpip.Error {
			_, err := c.udp.Write(bytes.NewReader(b), tcpip.WriteOptions{To: &full})
			return err
		})
	}
	if err != nil {
		return 0, c.opError("write", to, err)
	}
	return len(b), nil
}

func (c *Conn) fullAddress(to net.Addr) (tcpip.FullAddress, error) {
	udp, _ := to.(*net.UDPAddr)
	target := udp.AddrPort()
	if !isIPv6(target.Addr()) || udp.Port != int(target.Port()) {
		return tcpip.FullAddress{}, fmt.Errorf("%w: not an IPv6 UDP address", ErrBadAddress)
	}
	full := tcpip.FullAddress{Addr: tcpip.AddrFrom16(target.Addr().As16()), Port: target.Port()}
	if target.Addr().IsMulticast() {
		full.NIC = tcpip.NICID(c.multicastNIC.Load())
	}
	if udp.Zone == "" {
		return full, nil
	}
	var err error
	full.NIC, err = c.protocol.Zone(udp.Zone)
	return full, err
}

// SetDeadline sets both deadlines. They are in real time, not the stack's.
func (c *Conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

// SetReadDeadline makes reads fail with [os.ErrDeadlineExceeded] from t on.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadline(&c.read, t) }

// SetWriteDeadline does the same for writes that wait for room in the stack.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.written, t) }

func (c *Conn) setDeadline(d *direction, t time.Time) error {
	return c.set(func() tcpip.Error {
		d.setDeadline(t)
		return nil
	})
}

// await repeats try until it would not block, the deadline passes or c is closed.
func (c *Conn) await(d *direction, try func() tcpip.Error) error {
	d.turn.Lock()
	defer d.turn.Unlock()
	for {
		switch {
		case isClosed(c.done):
			return ErrClosed
		case d.expired.Load():
			return os.ErrDeadlineExceeded
		}
		err := try()
		if _, wait := err.(*tcpip.ErrWouldBlock); wait {
			<-d.wake
		} else if err == nil || !isClosed(c.done) {
			return goError(err)
		}
	}
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
