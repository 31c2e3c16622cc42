package wire

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Verdict is what [Message.Parse] makes of a packet.
type Verdict uint8

// Every verdict between NotMLD and Verdicts is a reason to drop an MLD message.
const (
	Valid             Verdict = iota
	NotMLD                    // some other packet
	BadLength                 // cut short, or a Query of 25 to 27 octets (§8.1)
	BadOptions                // extension headers that IPv6 itself refuses
	Fragmented                // MLD splits messages itself (§5.2.15)
	BadChecksum               // §5.1.2, §5.2.2
	BadHopLimit               // §6.2, §7.4, §7.6
	NoRouterAlert             // the same
	BadSource                 // not link-local (§5.1.14, §5.2.13)
	UnspecifiedSource         // a Report or Done from :: (§5.2.13, RFC 3590 §4)
	BadGroup                  // not multicast, or a General Query with sources
	Verdicts                  // how many there are
)

// Parse reads an IPv6 packet into m and validates it. Unless the verdict is
// [NotMLD], m holds the type, the addresses and whatever else could be read.
// Records of unknown type are kept, auxiliary data and extra octets are not.
func (m *Message) Parse(packet []byte) Verdict {
	e, ok := open(packet)
	if !ok {
		return NotMLD
	}
	complete := m.decode(e.body)
	m.Src, m.Dst = addr.Addr(packet[8:]), addr.Addr(packet[24:])

	switch {
	case e.fragmented:
		return Fragmented
	case e.truncated || !complete:
		return BadLength
	case e.badOptions:
		return BadOptions
	case checksum(packet, e.body) != 0:
		return BadChecksum
	case packet[7] != 1:
		return BadHopLimit
	case !e.routerAlert:
		return NoRouterAlert
	case m.Src == addr.Unspecified && !m.Type.IsQuery():
		return UnspecifiedSource
	case !m.Src.IsLinkLocal():
		return BadSource
	case m.Type == ReportV2 || m.Group.IsMulticast() || m.IsGeneralQuery() && len(m.Sources) == 0:
		return Valid
	default:
		return BadGroup
	}
}

// decode returns false if b is too short for what it announces.
func (m *Message) decode(b []byte) bool {
	m.Reset(typeOf(b), addr.Unspecified)
	if m.Type == ReportV2 {
		return m.decodeRecords(b)
	}
	if len(b) < v1Size {
		return false
	}
	m.Group = addr.Addr(b[8:])
	code := uint(binary.BigEndian.Uint16(b[4:]))
	switch m.Type {
	case QueryV1:
		m.MaxDelay = time.Duration(code) * time.Millisecond
		return len(b) == v1Size
	case QueryV2:
		m.MaxDelay = time.Duration(maxResponseCode.decode(code)) * time.Millisecond
		m.Suppress, m.Robustness = b[24]&8 != 0, int(b[24]&7)
		m.Interval = time.Duration(intervalCode.decode(uint(b[25]))) * time.Second
		return m.decodeSources(b[queryHeaderSize:], int(binary.BigEndian.Uint16(b[26:])))
	default:
		return true
	}
}

func typeOf(b []byte) Type {
	switch {
	case b[0] == icmpReportV2:
		return ReportV2
	case b[0] == icmpReportV1:
		return ReportV1
	case b[0] == icmpDone:
		return Done
	case len(b) >= queryHeaderSize: // §8.1: the length tells a Query's version.
		return QueryV2
	default:
		return QueryV1
	}
}

func (m *Message) decodeRecords(b []byte) bool {
	if len(b) < reportHeaderSize {
		return false
	}
	count := binary.BigEndian.Uint16(b[6:])
	b = b[reportHeaderSize:]
	m.Sources = slices.Grow(m.Sources, len(b)/addrSize)
	for range count {
		if len(b) < recordHeaderSize {
			return false
		}
		start, sources := len(m.Sources), int(binary.BigEndian.Uint16(b[2:]))
		size := recordHeaderSize + addrSize*sources + 4*int(b[1])
		if len(b) < size || !m.decodeSources(b[recordHeaderSize:], sources) {
			return false
		}
		m.Records = append(m.Records, Record{RecordType(b[0]), addr.Addr(b[4:]), m.Sources[start:]})
		b = b[size:]
	}
	return true
}

func (m *Message) decodeSources(b []byte, count int) bool {
	if len(b) < addrSize*count {
		return false
	}
	for i := range count {
		m.Sources = append(m.Sources, addr.Addr(b[addrSize*i:]))
	}
	return true
}
