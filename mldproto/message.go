package mldproto

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// MessageType is the kind of an MLD message.
type MessageType string

// The kinds of message.
const (
	MessageQuery  MessageType = "query"
	MessageReport MessageType = "report"
	MessageDone   MessageType = "done"
)

// Message is an MLD message, as an [Event] shows it.
type Message struct {
	Type                MessageType
	Version             Version
	Source, Destination netip.Addr

	// Group is the zero Addr in a General Query and in an MLDv2 Report.
	Group netip.Addr

	// These belong to a Query; all but the first, to an MLDv2 Query.
	MaxResponseDelay time.Duration
	Suppress         bool
	Robustness       int
	QueryInterval    time.Duration
	Sources          []netip.Addr

	// Records belongs to an MLDv2 Report.
	Records []Record
}

// RecordType is the type of a [Record], with its value on the wire.
type RecordType uint8

// The record types of RFC 3810 §5.2.12.
const (
	RecordIsInclude RecordType = iota + 1
	RecordIsExclude
	RecordToInclude
	RecordToExclude
	RecordAllow
	RecordBlock
)

// String returns the RFC's short name, such as "TO_EX".
func (t RecordType) String() string {
	if !wire.RecordType(t).IsKnown() {
		return fmt.Sprintf("TYPE_%d", uint8(t))
	}
	return [...]string{"IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK"}[t-1]
}

// Record is what an MLDv2 Report says of one group.
type Record struct {
	Type    RecordType
	Group   netip.Addr
	Sources []netip.Addr
}

// String returns, for example, "ff3e::1 ALLOW{2001:db8::1}".
func (r Record) String() string { return fmt.Sprintf("%v %v%s", r.Group, r.Type, formatSet(r.Sources)) }

// String describes m in one line, for people to read.
func (m Message) String() string {
	parts := []string{}
	switch {
	case m.Type == MessageQuery && !m.Group.IsValid():
		parts = append(parts, "general")
	case len(m.Sources) > 0:
		parts = append(parts, m.Group.String()+" "+formatSet(m.Sources))
	case m.Group.IsValid():
		parts = append(parts, m.Group.String())
	}
	if m.Type == MessageQuery {
		parts = append(parts, fmt.Sprintf("answer within %v", m.MaxResponseDelay))
	}
	if m.Suppress {
		parts = append(parts, "S flag")
	}
	for _, r := range m.Records {
		parts = append(parts, r.String())
	}
	return fmt.Sprintf("%v %s %v > %v: %s", m.Version, m.Type, m.Source, m.Destination, strings.Join(parts, ", "))
}

func exportMessage(m *wire.Message) Message {
	out := Message{
		Type:        MessageReport,
		Version:     versionIf(m.Type.IsV1()),
		Source:      m.Src.Netip(),
		Destination: m.Dst.Netip(),
		Group:       exportOptional(m.Group),
	}
	switch {
	case m.Type.IsQuery():
		out.Type, out.MaxResponseDelay, out.Sources = MessageQuery, m.MaxDelay, exportAddrs(m.Sources)
		out.Suppress, out.Robustness, out.QueryInterval = m.Suppress, m.Robustness, m.Interval
	case m.Type == wire.Done:
		out.Type = MessageDone
	}
	for _, r := range m.Records {
		out.Records = append(out.Records, Record{RecordType(r.Type), r.Group.Netip(), exportAddrs(r.Sources)})
	}
	return out
}
