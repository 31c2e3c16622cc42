package proxy

import (
	"encoding/binary"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Kind is what a packet holds, as far as a proxy cares.
type Kind uint8

// The kinds of packet.
const (
	Data      Kind = iota
	ICMPError      // It draws no error itself (RFC 4443 §2.4).
	Control        // It is Neighbor Discovery, MLD or Multicast Router Discovery, which stay on their link.
	Malformed
	Echo // We have forwarded it already, and a link has handed it back.
)

// Packet is what the decisions rest on.
type Packet struct {
	Source, Group addr.Addr
	Size          int // without any trailer that the link added
	HopLimit      uint8
	Kind          Kind
	Reflected     bool // it is copied unchanged, if at all
}

const headerSize, protocolICMPv6 = 40, 58

// Inspect reads an IPv6 packet that has at least its fixed header. No extension header can
// hide a control message from it.
func Inspect(b []byte) Packet {
	p := Packet{addr.Addr(b[8:]), addr.Addr(b[24:]), headerSize + int(binary.BigEndian.Uint16(b[4:])), b[7], Data, false}
	h := wire.ReadHeaders(b)
	switch t, icmp := h.ICMPType(); {
	case h.Broken || h.Truncated || h.Misplaced || h.Protocol == protocolICMPv6 && len(h.Payload) < 4:
		p.Kind = Malformed
	case icmp && t < 128:
		p.Kind = ICMPError
	case 130 <= t && t <= 137, t == 143, 151 <= t && t <= 153:
		p.Kind = Control
	}
	return p
}
