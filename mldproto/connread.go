package mldproto

import (
	"net"
	"net/netip"
	"strconv"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/udp"
)

// Datagram tells where a datagram came from and went to.
type Datagram struct {
	Source      netip.AddrPort
	Destination netip.Addr // the group, or for unicast an address of ours
	NIC         tcpip.NICID
}

// ReadInfo is all that is known of a datagram that was read.
type ReadInfo struct {
	Datagram
	HopLimit  int  // as it arrived
	Truncated bool // it was longer than the buffer, and the rest is lost
}

// reader is the calls of a [Conn] that receive.
type reader struct{ udp *udpSocket }

// receive waits for a datagram and copies as much of it as fits into b.
func (r *reader) receive(b []byte, h *udp.Headers) (n int, err error) {
	u := r.udp
	u.readTurn.Lock()
	defer u.readTurn.Unlock()
	err = u.await(&u.read, func() (done bool, err tcpip.Error) {
		if n, done = u.inbox.Take(b, h); !done && u.isConnected() {
			err = u.endpoint.LastError() // The peer's port may be closed.
		}
		return done || err != nil, err
	})
	return n, u.opError("read", nil, err)
}

// ReadWithInfo waits for a datagram and copies as much of it as fits into b.
func (r *reader) ReadWithInfo(b []byte) (int, ReadInfo, error) {
	var h udp.Headers
	n, err := r.receive(b, &h)
	if err != nil {
		return 0, ReadInfo{}, err
	}
	return n, ReadInfo{datagramOf(&h), int(h.HopLimit), n < int(h.Length)}, nil
}

func datagramOf(h *udp.Headers) Datagram {
	return Datagram{netip.AddrPortFrom(h.Source.Netip(), h.SourcePort), h.Destination.Netip(), h.NIC}
}

// Divert lets f handle datagrams without waking the goroutine that reads. Once a read has found the
// queue empty, f is offered each datagram on the goroutine that received it. The first that
// f does not take goes to the read, and so do all until the queue is found empty again. So
// with one reader, datagrams are handled one at a time and in order.
//
// The link waits for f, which must not block, call the socket or its stack, or change or
// keep the payload. A nil f ends this.
func (r *reader) Divert(f func(payload []byte, d Datagram) (taken bool)) {
	if f == nil {
		r.udp.inbox.Divert(nil)
		return
	}
	r.udp.inbox.Divert(func(h udp.Headers, payload []byte) bool { return f(payload, datagramOf(&h)) })
}

// ReadDatagram is ReadWithInfo with only the addresses and the NIC.
func (r *reader) ReadDatagram(b []byte) (int, Datagram, error) {
	n, info, err := r.ReadWithInfo(b)
	return n, info.Datagram, err
}

// Read is ReadWithInfo with only the payload.
func (r *reader) Read(b []byte) (int, error) { return r.receive(b, new(udp.Headers)) }

// ReadFromUDPAddrPort is ReadWithInfo with only the source. The zone of a
// link-local source is its NIC's number.
func (r *reader) ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error) {
	n, _, _, from, err := r.ReadMsgUDPAddrPort(b, nil)
	return n, from, err
}

// ReadFromUDP is ReadFromUDPAddrPort with a *[net.UDPAddr].
func (r *reader) ReadFromUDP(b []byte) (int, *net.UDPAddr, error) {
	n, _, _, from, err := r.ReadMsgUDP(b, nil)
	return n, from, err
}

// ReadFrom is ReadFromUDP for [net.PacketConn].
func (r *reader) ReadFrom(b []byte) (int, net.Addr, error) {
	n, from, err := r.ReadFromUDPAddrPort(b)
	return n, netAddr(from), err
}

// linuxMsgTrunc is MSG_TRUNC on Linux. Not every system has one.
const linuxMsgTrunc = 0x20

// ReadMsgUDPAddrPort is ReadFromUDPAddrPort with flags, which are Linux's
// MSG_TRUNC or none. It gives no control messages: ReadWithInfo tells what they
// would.
func (r *reader) ReadMsgUDPAddrPort(b, _ []byte) (n, oobn, flags int, from netip.AddrPort, err error) {
	n, info, err := r.ReadWithInfo(b)
	if from = info.Source; from.Addr().IsLinkLocalUnicast() {
		from = netip.AddrPortFrom(from.Addr().WithZone(strconv.Itoa(int(info.NIC))), from.Port())
	}
	if info.Truncated {
		flags = linuxMsgTrunc
	}
	return n, 0, flags, from, err
}

// ReadMsgUDP is ReadMsgUDPAddrPort with a *[net.UDPAddr].
func (r *reader) ReadMsgUDP(b, oob []byte) (n, oobn, flags int, from *net.UDPAddr, err error) {
	n, oobn, flags, source, err := r.ReadMsgUDPAddrPort(b, oob)
	if err == nil {
		from = net.UDPAddrFromAddrPort(source)
	}
	return n, oobn, flags, from, err
}

// SetReadDeadline makes reads fail with [os.ErrDeadlineExceeded] from t on.
func (r *reader) SetReadDeadline(t time.Time) error { return r.udp.setDeadline(&r.udp.read, t) }

// SetReadBuffer sets how many bytes may wait to be read before datagrams are
// dropped. The queue takes memory only as it fills. A datagram of under 512 bytes
// counts for up to 96 more than its size, which is what it takes to keep it.
func (r *reader) SetReadBuffer(bytes int) error {
	return r.udp.setBuffer("read", bytes, (*tcpip.SocketOptions).SetReceiveBufferSize)
}
