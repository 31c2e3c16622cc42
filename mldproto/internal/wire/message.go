// Package wire turns IPv6 packets into MLD messages and back (RFC 3810 §5,
// RFC 2710 §3), and packs records to the MTU. It keeps no protocol state, so it
// judges a message only by what the packet itself holds.
package wire

import (
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Type is the kind and version of a message.
type Type uint8

// The five messages of MLDv1 and MLDv2.
const (
	QueryV1 Type = iota + 1
	QueryV2
	ReportV1
	ReportV2
	Done
)

// IsQuery reports whether t is a Query of either version.
func (t Type) IsQuery() bool { return t == QueryV1 || t == QueryV2 }

// IsV1 reports whether t belongs to MLDv1.
func (t Type) IsV1() bool { return t == QueryV1 || t == ReportV1 || t == Done }

// RecordType is the type of a Multicast Address Record (§5.2.12).
type RecordType uint8

// The record types, with their values on the wire.
const (
	IsInclude RecordType = iota + 1
	IsExclude
	ToInclude
	ToExclude
	Allow
	Block
)

// IsKnown reports whether the RFC defines t.
func (t RecordType) IsKnown() bool { return IsInclude <= t && t <= Block }

// Excludes reports whether t is IS_EX or TO_EX.
func (t RecordType) Excludes() bool { return t == IsExclude || t == ToExclude }

// Record is a Multicast Address Record.
type Record struct {
	Type    RecordType
	Group   addr.Addr
	Sources []addr.Addr
}

// Message is an MLD message with the addresses of its packet. It is made to be
// reused: [Message.Reset] keeps the room in its lists.
type Message struct {
	// OwnBridge is set by the receiver of a Query that comes from the link's own device, as
	// a bridge's does. Such a querier forwards nothing to other links.
	OwnBridge bool

	Type     Type
	Src, Dst addr.Addr

	// Group is unspecified in a General Query and in an MLDv2 Report.
	Group addr.Addr

	// MaxDelay is a Query's Maximum Response Delay.
	MaxDelay time.Duration

	// Suppress, Robustness and Interval are the S flag, QRV and QQI of an MLDv2
	// Query.
	Suppress   bool
	Robustness int
	Interval   time.Duration

	// Sources is an MLDv2 Query's source list. In an MLDv2 Report it is the
	// storage that the records' lists share.
	Sources []addr.Addr
	Records []Record
}

// Sizes in octets.
const (
	ipHeaderSize     = 40
	hopByHopSize     = 8
	v1Size           = 24
	queryHeaderSize  = 28
	reportHeaderSize = 8
	recordHeaderSize = 20
	addrSize         = 16
)

// Next Header values, ICMPv6 types and option types.
const (
	nextHopByHop       = 0
	nextRouting        = 43
	nextFragment       = 44
	nextAuthentication = 51
	nextICMPv6         = 58
	nextDestOptions    = 60

	icmpQuery    = 130
	icmpReportV1 = 131
	icmpDone     = 132
	icmpReportV2 = 143

	optionPad1        = 0
	optionPadN        = 1
	optionRouterAlert = 5
)

// Reset makes m an empty message of type t about group, addressed as §5.1.15,
// §5.2.14 and RFC 2710 §8 say.
func (m *Message) Reset(t Type, group addr.Addr) {
	*m = Message{Type: t, Group: group, Dst: group, Sources: m.Sources[:0], Records: m.Records[:0]}
	switch {
	case t == ReportV2:
		m.Dst = addr.AllMLDv2Routers
	case t == Done:
		m.Dst = addr.AllRouters
	case m.IsGeneralQuery():
		m.Dst = addr.AllNodes
	}
}

// IsGeneralQuery reports whether m asks about all groups.
func (m *Message) IsGeneralQuery() bool { return m.Type.IsQuery() && m.Group == addr.Unspecified }

// AddRecord appends a record with a copy of sources.
func (m *Message) AddRecord(t RecordType, group addr.Addr, sources []addr.Addr) {
	start := len(m.Sources)
	m.Sources = append(m.Sources, sources...)
	m.Records = append(m.Records, Record{t, group, m.Sources[start:]})
}

// Size returns the length of m's whole IPv6 packet.
func (m *Message) Size() int {
	switch m.Type {
	case QueryV2:
		return EnvelopeSize + queryHeaderSize + addrSize*len(m.Sources)
	case ReportV2:
		return EnvelopeSize + reportHeaderSize + recordHeaderSize*len(m.Records) + addrSize*len(m.Sources)
	default:
		return EnvelopeSize + v1Size
	}
}
