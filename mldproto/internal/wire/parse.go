package wire

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Verdict is what [Message.Parse], and then a node, make of a packet.
type Verdict string

// Each verdict but the first two is a reason to drop an MLD message.
const (
	Valid             Verdict = ""
	NotMLD            Verdict = "not MLD"
	BadLength         Verdict = "length" // §8.1
	BadOptions        Verdict = "options"
	Fragmented        Verdict = "fragment"           // MLD splits messages itself (§5.2.15)
	BadChecksum       Verdict = "checksum"           // §5.1.2, §5.2.2
	BadHopLimit       Verdict = "hop_limit"          // §6.2, §7.4, §7.6
	NoRouterAlert     Verdict = "router_alert"       // the same
	BadSource         Verdict = "source"             // §5.1.14, §5.2.13
	UnspecifiedSource Verdict = "unspecified_source" // §5.2.13, RFC 3590 §4
	BadGroup          Verdict = "group"
	NotForUs          Verdict = "not_for_us" // This and the rest take a node's state to tell.
	WrongVersion      Verdict = "version"
	Own               Verdict = "own"
)

// Drops is all those reasons.
var Drops = [...]Verdict{BadLength, BadOptions, Fragmented, BadChecksum, BadHopLimit, NoRouterAlert, BadSource, UnspecifiedSource, BadGroup, NotForUs, WrongVersion, Own}

// Parse reads an IPv6 packet into m and validates it. Unless the verdict is
// [NotMLD], m holds the type, the addresses and whatever else could be read.
// Records of unknown type are kept, auxiliary data and extra octets are not.
func (m *Message) Parse(packet []byte) Verdict {
	e := ReadHeaders(packet)
	if !e.isMLD() {
		return NotMLD
	}
	complete := m.decode(e.Payload)
	m.Src, m.Dst = addr.Addr(packet[8:]), addr.Addr(packet[24:])

	switch {
	case e.fragmented:
		return Fragmented
	case e.Truncated || !complete:
		return BadLength
	case e.badOptions || e.Misplaced:
		return BadOptions
	case checksum(packet, e.Payload) != 0:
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
