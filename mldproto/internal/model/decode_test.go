package model

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// recordKind is a Record Type (RFC 3810 §5.2.12).
type recordKind byte

const (
	isIn recordKind = iota + 1
	isEx
	toIn
	toEx
	allow
	block
)

func (k recordKind) String() string {
	return [...]string{"IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK"}[k-isIn]
}

type record struct {
	kind    recordKind
	group   netip.Addr
	sources set
	packet  int // which of the packets of one instant it came in
}

func (r record) String() string { return fmt.Sprintf("%v %v%v", r.group, r.kind, r.sources) }

// message is a packet that a listener sent.
type message struct {
	size                int
	source, destination netip.Addr
	kind                byte
	group               netip.Addr // MLDv1
	records             []record   // MLDv2
}

func (m message) String() string {
	switch m.kind {
	case typeV1Report:
		return fmt.Sprintf("MLDv1 Report %v", m.group)
	case typeDone:
		return fmt.Sprintf("Done %v", m.group)
	default:
		return fmt.Sprintf("Report %v", m.records)
	}
}

func addressAt(b []byte, offset int) netip.Addr { return netip.AddrFrom16([16]byte(b[offset:])) }

// decode accepts only what RFC 3810 §5 and RFC 2710 §3 let a listener send.
func decode(b []byte) (message, error) {
	if len(b) < reportOverhead || b[0]>>4 != 6 || int(binary.BigEndian.Uint16(b[4:])) != len(b)-40 {
		return message{}, errors.New("bad IPv6 header")
	}
	options, body := b[40:48], b[48:]
	m := message{size: len(b), source: addressAt(b, 8), destination: addressAt(b, 24), kind: body[0]}
	switch {
	case b[7] != 1:
		return m, errors.New("hop limit is not 1")
	case b[6] != nextHopByHop || options[0] != nextICMP || options[1] != 0 || !bytes.Contains(options[2:], []byte{5, 2, 0, 0}):
		return m, errors.New("no Router Alert")
	case checksum(m.source, m.destination, nextICMP, body) != 0:
		return m, errors.New("bad checksum")
	case body[1]|body[4]|body[5] != 0:
		return m, errors.New("a field that must be zero is not")
	case m.kind == typeV2Report:
		var err error
		m.records, err = decodeRecords(body[8:], int(binary.BigEndian.Uint16(body[6:])))
		return m, err
	case m.kind != typeV1Report && m.kind != typeDone || len(body) != 24 || body[6]|body[7] != 0:
		return m, errors.New("not a Report or a Done")
	}
	m.group = addressAt(body, 8)
	return m, nil
}

func decodeRecords(b []byte, count int) ([]record, error) {
	var records []record
	for len(b) > 0 {
		if len(b) < recordOverhead || recordKind(b[0]) < isIn || recordKind(b[0]) > block || b[1] != 0 {
			return nil, errors.New("bad record header")
		}
		n := int(binary.BigEndian.Uint16(b[2:]))
		size := recordOverhead + n*addressSize
		if len(b) < size {
			return nil, errors.New("a record is cut short")
		}
		sources := set{}
		for offset := recordOverhead; offset < size; offset += addressSize {
			sources[addressAt(b, offset)] = true
		}
		if len(sources) != n {
			return nil, errors.New("a record lists a source twice")
		}
		records = append(records, record{kind: recordKind(b[0]), group: addressAt(b, 4), sources: sources})
		b = b[size:]
	}
	if count == 0 || len(records) != count {
		return nil, fmt.Errorf("%d records where the header says %d", len(records), count)
	}
	return records, nil
}
