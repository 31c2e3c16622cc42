package tapdev

import (
	"cmp"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// receiveBuffer holds a burst of several thousand frames. The kernel doubles it for
// its own bookkeeping, and takes the memory only as frames queue up.
const receiveBuffer = 8 << 20

// packetSocket is a packet socket. It shows frames as the kernel holds them, so each
// comes with a virtio header that describes its offloads, and with its VLAN tag in
// a control message.
//
// It reads with recvmmsg rather than from a mapped ring. The ring's third version
// holds frames back until a block is full. In its second, many kernels never release
// the slot of a frame that a virtio header cannot describe, which stops the ring.
type packetSocket struct {
	*writer
	overflowed atomic.Uint64
}

func newPacketSocket(socket descriptor) (*packetSocket, error) {
	err := socket.control(func(fd int) error {
		return cmp.Or(unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1), unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1))
	})
	if err != nil {
		return nil, err
	}
	_ = socket.control(growReceiveBuffer) // A small buffer works too.
	// Our own frames are finished, which a header of zeros says.
	return &packetSocket{writer: newWriter(socket, true, make([]byte, virtioHeaderSize))}, nil
}

// growReceiveBuffer passes the machine's limit if it has CAP_NET_ADMIN, and goes up
// to that limit otherwise.
func growReceiveBuffer(fd int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
}

// read uses raw system calls, for the reason that [frameFile.read] gives.
func (p *packetSocket) read(r *receiver) error {
	b := newBatch(r.bare)
	return p.readAll(r, func(fd uintptr) (more bool, _ error) {
		switch n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&b.messages)), batchSize, unix.MSG_DONTWAIT, 0, 0); errno {
		case 0: // Even after a short read there may be more, behind a frame that fails.
			r.burst.begin(int(n))
			for i := range int(n) {
				b.hand(i, r)
			}
		case unix.EAGAIN:
			return false, nil
		case unix.EINVAL: // The kernel dropped a frame that a virtio header cannot describe.
			r.malformed.Add(1)
		case unix.EINTR, unix.ENETDOWN: // The socket works again when its interface does.
		default:
			return false, errno
		}
		return true, nil
	})
}

// isRoomy reports whether the socket can hold all that may come during a pause.
func (p *packetSocket) isRoomy() bool {
	var size int
	_ = p.control(func(fd int) (err error) { // If it fails, the size is zero.
		size, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
		return err
	})
	return size >= receiveBuffer/4
}

func (p *packetSocket) count(c *Counters) {
	p.writer.count(c)
	_ = p.control(func(fd int) error { // Once it is closed, the total stands.
		stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if err == nil {
			p.overflowed.Add(uint64(stats.Drops)) // Asking resets the kernel's count.
		}
		return err
	})
	c.Overflowed = p.overflowed.Load()
}

// batch is the memory that one recvmmsg fills.
type batch struct {
	messages [batchSize]message
	pieces   [batchSize]unix.Iovec
	origins  [batchSize]unix.RawSockaddrLinklayer
	controls [batchSize]struct {
		unix.Cmsghdr
		unix.TpacketAuxdata
	}
	// Most of each slot is touched only by merged frames, and takes no memory before.
	slots *[batchSize][virtioHeaderSize + maxFrame]byte
	gap   int // what is left free at the start of each slot, for a missing Ethernet header
}

func newBatch(bare bool) *batch {
	b := &batch{slots: new([batchSize][virtioHeaderSize + maxFrame]byte)}
	if bare {
		b.gap = atIP
	}
	for i := range b.messages {
		b.pieces[i].Base = &b.slots[i][b.gap]
		b.pieces[i].SetLen(len(b.slots[i]) - b.gap)
		m := &b.messages[i]
		m.Iov, m.Control, m.Name = &b.pieces[i], (*byte)(unsafe.Pointer(&b.controls[i])), (*byte)(unsafe.Pointer(&b.origins[i]))
		m.SetIovlen(1)
		m.SetControllen(int(unsafe.Sizeof(b.controls[i])))
		m.Namelen = unix.SizeofSockaddrLinklayer
	}
	return b
}

// hand gives the frame in a slot to the receiver.
func (b *batch) hand(i int, r *receiver) {
	m, slot, control := &b.messages[i], b.slots[i][:], &b.controls[i]
	if m.Flags&unix.MSG_TRUNC != 0 || m.length < virtioHeaderSize {
		r.malformed.Add(1)
		return
	}
	var vlan uint16
	if control.Level == unix.SOL_PACKET && control.Status&unix.TP_STATUS_VLAN_VALID != 0 {
		vlan = control.Vlan_tci & vlanMask
	}
	frame, undone := slot[virtioHeaderSize:b.gap+int(m.length)], parseOffload(slot[b.gap:])
	if b.gap > 0 {
		undone.checksumStart += b.gap
		makeEthernet(frame)
	}
	r.handedUp, m.Namelen = b.origins[i].Pkttype != unix.PACKET_OUTGOING, unix.SizeofSockaddrLinklayer
	r.receive(frame, undone, vlan)
}
