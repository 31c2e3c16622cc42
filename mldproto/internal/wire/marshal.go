package wire

import (
	"encoding/binary"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// EnvelopeSize is the length of the IPv6 and Hop-by-Hop headers that
// [Message.Append] puts before the message.
const EnvelopeSize = ipHeaderSize + hopByHopSize

// Append appends m to b as a whole IPv6 packet, with hop limit 1 and a Router
// Alert (§5).
func (m *Message) Append(b []byte) []byte {
	start := len(b)
	b = append(b, 6<<4, 0, 0, 0)
	b = binary.BigEndian.AppendUint16(b, uint16(m.Size()-ipHeaderSize))
	b = append(b, nextHopByHop, 1)
	b = append(append(b, m.Src[:]...), m.Dst[:]...)
	b = append(b, nextICMPv6, 0, optionRouterAlert, 2, 0, 0, optionPadN, 0)

	switch m.Type {
	case QueryV1:
		b = m.appendV1(b, icmpQuery)
	case QueryV2:
		b = m.appendQueryTail(m.appendV1(b, icmpQuery))
	case ReportV1:
		b = m.appendV1(b, icmpReportV1)
	case Done:
		b = m.appendV1(b, icmpDone)
	case ReportV2:
		b = m.appendReport(b)
	}

	body := b[start+EnvelopeSize:]
	binary.BigEndian.PutUint16(body[2:], checksum(b[start:], body))
	return b
}

func (m *Message) appendV1(b []byte, icmpType byte) []byte {
	b = append(b, icmpType, 0, 0, 0)
	b = binary.BigEndian.AppendUint16(b, m.maxDelayCode())
	return append(append(b, 0, 0), m.Group[:]...)
}

func (m *Message) appendQueryTail(b []byte) []byte {
	var flags byte
	if m.Robustness <= 7 { // §5.1.8: a larger one goes as zero.
		flags = byte(m.Robustness)
	}
	if m.Suppress {
		flags |= 8
	}
	b = append(b, flags, byte(intervalCode.encode(uint(m.Interval/time.Second))))
	b = binary.BigEndian.AppendUint16(b, uint16(len(m.Sources)))
	return appendAddrs(b, m.Sources)
}

func (m *Message) appendReport(b []byte) []byte {
	b = append(b, icmpReportV2, 0, 0, 0, 0, 0)
	b = binary.BigEndian.AppendUint16(b, uint16(len(m.Records)))
	for i := range m.Records {
		r := &m.Records[i]
		b = append(b, byte(r.Type), 0)
		b = binary.BigEndian.AppendUint16(b, uint16(len(r.Sources)))
		b = appendAddrs(append(b, r.Group[:]...), r.Sources)
	}
	return b
}

func appendAddrs(b []byte, list []addr.Addr) []byte {
	for i := range list {
		b = append(b, list[i][:]...)
	}
	return b
}
