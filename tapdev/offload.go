package tapdev

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// From the kernel's virtio_net.h.
const (
	virtioHeaderSize    = 10
	virtioNeedsChecksum = 1
	virtioSegmentUDP    = 5
)

// offload is the work on a frame that the kernel leaves to a network card. A
// packet socket shows frames from this machine and from virtual links with that
// work undone, and frames that the card has merged in the same way. The zero value
// is none.
type offload struct {
	// With needsChecksum, the checksum of all from checksumStart on belongs at
	// checksumOffset past that, where the sum of the pseudo-header now is.
	needsChecksum                 bool
	checksumStart, checksumOffset int

	// segmentSize is not zero if the frame holds several UDP datagrams under one
	// header. Each but the last has this many bytes. Merged TCP segments need no such
	// care, since netstack takes them as one large segment.
	segmentSize int
}

// parseOffload reads a struct virtio_net_hdr.
func parseOffload(b []byte) offload {
	o := offload{
		needsChecksum:  b[0]&virtioNeedsChecksum != 0,
		checksumStart:  int(binary.NativeEndian.Uint16(b[6:])),
		checksumOffset: int(binary.NativeEndian.Uint16(b[8:])),
	}
	if b[1] == virtioSegmentUDP {
		o.segmentSize = int(binary.NativeEndian.Uint16(b[4:]))
	}
	return o
}

// finish does the work in place, and delivers the frames that a wire would have
// carried. It reports whether the frame fits its description.
func (o offload) finish(frame []byte, deliver func(frame []byte)) bool {
	switch {
	case o.segmentSize != 0:
		return o.split(frame, deliver)
	case o.needsChecksum:
		if o.checksumStart < atIP || o.checksumStart+o.checksumOffset+2 > len(frame) {
			return false
		}
		finishChecksum(frame[o.checksumStart:], o.checksumOffset)
	}
	deliver(frame)
	return true
}

func finishChecksum(covered []byte, offset int) {
	sum := ^checksum.Checksum(covered, 0)
	if sum == 0 {
		sum = 0xffff // To UDP, zero means that there is no checksum.
	}
	checksum.Put(covered[offset:], sum)
}

// split delivers each datagram of a merged frame. It moves the headers along the
// frame, over the end of the datagram before, so that no payload is copied.
func (o offload) split(frame []byte, deliver func(frame []byte)) bool {
	atUDP, ok := findUDP(frame)
	// A checksum that starts elsewhere is that of a packet inside a tunnel.
	if !ok || o.needsChecksum && o.checksumStart != atUDP {
		return false
	}
	const checksumOffset = 6
	headers := atUDP + header.UDPMinimumSize
	pseudo := checksum.Checksum(frame[atSource:atPayload], uint16(header.UDPProtocolNumber))
	for {
		segment := frame[:min(headers+o.segmentSize, len(frame))]
		udp := header.UDP(segment[atUDP:])
		header.IPv6(segment[atIP:]).SetPayloadLength(uint16(len(segment) - atPayload))
		udp.SetLength(uint16(len(udp)))
		udp.SetChecksum(checksum.Combine(pseudo, uint16(len(udp))))
		finishChecksum(udp, checksumOffset)
		deliver(segment)
		if len(segment) == len(frame) {
			return true
		}
		frame = frame[o.segmentSize:]
		copy(frame, segment[:headers])
	}
}

// findUDP returns where the UDP header of an IPv6 frame starts, past any options.
func findUDP(frame []byte) (at int, ok bool) {
	if !isIPv6(frame) {
		return 0, false
	}
	next := frame[atNextHeader]
	for at = atPayload; at+header.UDPMinimumSize <= len(frame); next, at = frame[at], at+8+8*int(frame[at+1]) {
		switch header.IPv6ExtensionHeaderIdentifier(next) {
		case header.IPv6HopByHopOptionsExtHdrIdentifier, header.IPv6DestinationOptionsExtHdrIdentifier:
		default:
			return at, next == byte(header.UDPProtocolNumber)
		}
	}
	return 0, false
}
