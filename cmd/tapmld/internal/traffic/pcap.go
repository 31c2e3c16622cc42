package traffic

import (
	"encoding/binary"
	"math"
	"strings"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Format is the kind of file that a [Capture] writes.
type Format int

// The formats. Only pcapng can say which link a packet was on, and which way it went.
const (
	PCAP Format = iota
	PCAPNG
)

// The numbers of the two formats. Times are in microseconds, and a word that holds two
// halves has the first in its low bits.
const (
	snapshotSize = 1 << 18 // more than any packet
	rawIP        = 101
	rawIPv6      = 229 // for pcapng, where libpcap refuses a second link of rawIP

	pcapMagic   = 0xa1b2c3d4
	pcapVersion = 4<<16 | 2 // 2.4

	sectionBlock   = 0x0a0d0d0a
	interfaceBlock = 1
	packetBlock    = 6
	byteOrderMagic = 0x1a2b3c4d
	pcapngVersion  = 1 // 1.0
	nameOption     = 2
	flagsOption    = 4<<16 | 2
	endOfOptions   = 0
)

// direction is a value of pcapng's flags.
type direction uint32

const (
	inbound direction = iota + 1
	outbound
)

func (f Format) header() []byte {
	if f == PCAP {
		return appendWords(nil, pcapMagic, pcapVersion, 0, 0, snapshotSize, rawIP)
	}
	// The last two words say that the section's length is not known.
	return endBlock(appendWords(nil, sectionBlock, 0, byteOrderMagic, pcapngVersion, math.MaxUint32, math.MaxUint32), 0)
}

func appendRecord(b []byte, pkt *stack.PacketBuffer) []byte {
	now, size := time.Now(), ipSize(pkt)
	return appendIP(appendWords(b, uint32(now.Unix()), uint32(now.Nanosecond()/1000), size, size), pkt)
}

func appendInterfaceBlock(b []byte, name string) []byte {
	start := len(b)
	name = strings.ToValidUTF8(name, "?")
	b = append(appendWords(b, interfaceBlock, 0, rawIPv6, snapshotSize, uint32(len(name))<<16|nameOption), name...)
	return endBlock(appendWords(pad(b, start), endOfOptions), start)
}

func appendPacketBlock(b []byte, link uint32, way direction, pkt *stack.PacketBuffer) []byte {
	start, now, size := len(b), time.Now().UnixMicro(), ipSize(pkt)
	b = appendIP(appendWords(b, packetBlock, 0, link, uint32(now>>32), uint32(now), size, size), pkt)
	return endBlock(appendWords(pad(b, start), flagsOption, uint32(way), endOfOptions), start)
}

// pad fills the block that begins at start up to a whole word.
func pad(b []byte, start int) []byte { return append(b, make([]byte, (start-len(b))&3)...) }

// endBlock writes the length of the block that begins at start, at both its ends.
func endBlock(b []byte, start int) []byte {
	size := uint32(len(b) - start + 4)
	binary.LittleEndian.PutUint32(b[start+4:], size)
	return appendWords(b, size)
}

func ipSize(pkt *stack.PacketBuffer) uint32 {
	return uint32(pkt.Size() - len(pkt.VirtioNetHeader().Slice()) - len(pkt.LinkHeader().Slice()))
}

func appendIP(b []byte, pkt *stack.PacketBuffer) []byte {
	piece, view := bytesFrom(pkt, pkt.Size()-int(ipSize(pkt)))
	for b = append(b, piece...); view != nil; view = view.Next() {
		b = append(b, view.AsSlice()...)
	}
	return b
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.LittleEndian.AppendUint32(b, word)
	}
	return b
}
