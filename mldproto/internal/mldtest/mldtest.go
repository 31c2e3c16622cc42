// Package mldtest is the vocabulary of the tests: short names for addresses, and
// a notation for messages and filters that reads like the RFC's tables. The
// product does not import it.
//
//	a ... f                  sources
//	G, H                     groups; SSM is one in the source-specific range
//	IN a b     EX            filters
//	ALLOW(G a) BLOCK(G b)    an MLDv2 Report
//	Q()  Q(G)  Q(G a b) S    MLDv2 Queries, the last with the S flag
//	Q1() Report1(G) Done(G)  MLDv1 messages
//
// Any other address is written out. Text that breaks the notation is a mistake
// in the test, and panics.
package mldtest

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

var names = map[string]string{
	"a": "2001:db8::a", "b": "2001:db8::b", "c": "2001:db8::c", "d": "2001:db8::d", "e": "2001:db8::e", "f": "2001:db8::f",
	"G": "ff05::7", "H": "ff05::8", "SSM": "ff3e::1234",
}

// Peer is the source of the messages that [Message] builds.
var Peer = Addr("fe80::1")

// Addr returns the address of a name.
func Addr(name string) addr.Addr {
	if text, ok := names[name]; ok {
		name = text
	}
	return netip.MustParseAddr(name).As16()
}

// Addrs returns the addresses of names with spaces between them.
func Addrs(text string) (list []addr.Addr) {
	for _, name := range strings.Fields(text) {
		list = append(list, Addr(name))
	}
	return list
}

// Names is the reverse of Addrs.
func Names(list ...addr.Addr) string {
	out := make([]string, len(list))
	for i, a := range list {
		out[i] = a.String()
		for name, text := range names {
			if text == out[i] {
				out[i] = name
			}
		}
	}
	return strings.Join(out, " ")
}

// NthGroup returns one of as many groups as a test needs.
func NthGroup(i int) addr.Addr { return nth(addr.Addr{0xff, 0x05, 9: 1}, i) }

// NthSource returns one of as many sources as a test needs.
func NthSource(i int) addr.Addr { return nth(addr.Addr{0x20, 0x01, 0x0d, 0xb8, 9: 1}, i) }

// Sources returns count sources, from the first'th on.
func Sources(first, count int) []addr.Addr {
	list := make([]addr.Addr, count)
	for i := range list {
		list[i] = NthSource(first + i)
	}
	return list
}

func nth(base addr.Addr, i int) addr.Addr {
	binary.BigEndian.PutUint32(base[12:], uint32(i))
	return base
}

var modes = []string{filter.Include: "IN", filter.Exclude: "EX"}

// Filter reads a filter.
func Filter(text string) filter.Filter {
	mode, sources, _ := strings.Cut(text, " ")
	return filter.New(filter.Mode(mustIndex(modes, mode)), Addrs(sources))
}

// FormatFilter writes a filter.
func FormatFilter(f filter.Filter) string {
	return strings.TrimSpace(modes[f.Mode] + " " + Names(f.Sources...))
}

var (
	records  = []string{"TYPE_0", "IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK", "TYPE_7"}
	messages = []string{wire.QueryV1: "Q1", wire.QueryV2: "Q", wire.ReportV1: "Report1", wire.Done: "Done"}
)

// Message reads a message from [Peer]. A Query allows a second for the answer.
func Message(text string) *wire.Message {
	m := new(wire.Message)
	m.Reset(wire.ReportV2, addr.Unspecified)
	text, suppress := strings.CutSuffix(text, " S")
	for _, item := range strings.Split(strings.TrimSuffix(text, ")"), ") ") {
		kind, inside, _ := strings.Cut(item, "(")
		list := Addrs(inside)
		if list == nil {
			list = []addr.Addr{addr.Unspecified}
		}
		if t := slices.Index(messages, kind); t > 0 {
			m.Reset(wire.Type(t), list[0])
			m.Sources = append(m.Sources, list[1:]...)
		} else {
			m.AddRecord(wire.RecordType(mustIndex(records, kind)), list[0], list[1:])
		}
	}
	if m.Src, m.Suppress = Peer, suppress; m.Type.IsQuery() {
		m.MaxDelay = time.Second
	}
	return m
}

// Format writes a message. A Report's records are sorted by group.
func Format(m *wire.Message) string {
	item := func(kind string, group addr.Addr, sources []addr.Addr) string {
		if group == addr.Unspecified {
			return kind + "()"
		}
		return kind + "(" + Names(append([]addr.Addr{group}, sources...)...) + ")"
	}
	if m.Suppress {
		return item(messages[m.Type], m.Group, m.Sources) + " S"
	} else if m.Type != wire.ReportV2 {
		return item(messages[m.Type], m.Group, m.Sources)
	}
	var items []string
	byGroup := func(a, b wire.Record) int { return addr.Compare(a.Group, b.Group) }
	for _, r := range slices.SortedStableFunc(slices.Values(m.Records), byGroup) {
		items = append(items, item(records[r.Type], r.Group, r.Sources))
	}
	return strings.Join(items, " ")
}

func mustIndex(list []string, word string) int {
	i := slices.Index(list, word)
	if i < 0 {
		panic("mldtest: unknown word " + word)
	}
	return i
}
