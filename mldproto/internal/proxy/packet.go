package proxy

import (
	"encoding/binary"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Kind is what a packet holds, as far as a proxy cares.
type Kind uint8

// The kinds of packet.
const (
	Data      Kind = iota
	ICMPError      // It draws no error itself (RFC 4443 §2.4).
	Control        // It is Neighbor Discovery or MLD, which stay on their link.
	Malformed
	Echo // The link has handed back what we wrote to it; see [Echoes].
)

// Packet is what the decisions rest on.
type Packet struct {
	Source, Group addr.Addr
	Size          int // without any trailer that the link added
	HopLimit      uint8
	Kind          Kind
}

// IsReflected reports whether the packet is copied unchanged, if at all.
func (p *Packet) IsReflected() bool { return p.Group.Scope() == addr.LinkScope }

const (
	headerSize = 40

	nextHopByHop       = 0
	nextRouting        = 43
	nextFragment       = 44
	nextAuthentication = 51
	nextICMPv6         = 58
	nextDestOptions    = 60
)

// Inspect reads an IPv6 packet that has at least its fixed header.
func Inspect(b []byte) Packet {
	p := Packet{addr.Addr(b[8:]), addr.Addr(b[24:]), headerSize + int(binary.BigEndian.Uint16(b[4:])), b[7], Malformed}
	if b[0]>>4 == 6 && p.Size <= len(b) {
		p.Kind = kindOf(b[6], b[headerSize:p.Size])
	}
	return p
}

// kindOf walks the extension headers, all of which must be in the first fragment
// (RFC 8200 §4.5). So none can hide a control message.
func kindOf(next byte, rest []byte) Kind {
	for first := true; ; first = false {
		switch next {
		case nextICMPv6:
			return kindOfICMP(rest)
		case nextHopByHop, nextRouting, nextFragment, nextAuthentication, nextDestOptions:
		default:
			return Data
		}
		size := extensionSize(next, rest)
		if len(rest) < size || next == nextHopByHop && !first {
			return Malformed
		}
		if next == nextFragment && binary.BigEndian.Uint16(rest[2:])>>3 != 0 {
			return Data // It is of no use without the first.
		}
		next, rest = rest[0], rest[size:]
	}
}

func extensionSize(kind byte, b []byte) int {
	switch {
	case len(b) < 2 || kind == nextFragment:
		return 8
	case kind == nextAuthentication:
		return 8 + 4*int(b[1])
	default:
		return 8 + 8*int(b[1])
	}
}

func kindOfICMP(message []byte) Kind {
	switch {
	case len(message) < 4:
		return Malformed
	case message[0] < 128:
		return ICMPError
	case 130 <= message[0] && message[0] <= 137, message[0] == 143:
		return Control
	default:
		return Data
	}
}
