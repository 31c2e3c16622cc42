package wire

import "encoding/binary"

// Headers is what the headers of an IPv6 packet say of what follows them.
type Headers struct {
	Protocol byte   // the first Next Header that is no extension header
	Payload  []byte // from that protocol's header to the end of the IPv6 payload

	Truncated bool // The packet is shorter than its header says.
	Broken    bool // It is no IPv6, or ends inside an extension header. Then nothing else is known.
	Misplaced bool // Hop-by-hop options are not the first.

	fragmented, routed, badOptions, routerAlert bool
}

// ReadHeaders walks the extension headers, all of which must be in the first fragment
// (RFC 8200 §4.5).
func ReadHeaders(packet []byte) (h Headers) {
	if len(packet) < ipHeaderSize || packet[0]>>4 != 6 {
		return Headers{Broken: true}
	}
	// The link may add a trailer, so only the IPv6 header knows the length.
	rest, length := packet[ipHeaderSize:], int(binary.BigEndian.Uint16(packet[4:]))
	h.Truncated, rest = length > len(rest), rest[:min(length, len(rest))]
	for next, first := packet[6], true; ; first = false {
		size := extensionSize(next, rest)
		if h.Broken = len(rest) < size; h.Broken {
			return h
		} else if size == 0 {
			h.Protocol, h.Payload = next, rest
			return h
		}
		switch h.Misplaced = h.Misplaced || next == nextHopByHop && !first; next {
		case nextHopByHop, nextDestOptions:
			alert, valid := readOptions(rest[2:size])
			h.routerAlert, h.badOptions = h.routerAlert || alert && next == nextHopByHop, h.badOptions || !valid
		case nextFragment:
			if h.fragmented = true; binary.BigEndian.Uint16(rest[2:])>>3 != 0 {
				return h // Only a first fragment shows what it holds.
			}
		default:
			h.routed = true
		}
		next, rest = rest[0], rest[size:]
	}
}

// extensionSize is zero for what is no extension header.
func extensionSize(kind byte, b []byte) int {
	var units int
	if len(b) >= 2 {
		units = int(b[1])
	}
	switch kind {
	case nextHopByHop, nextRouting, nextDestOptions:
		return 8 + 8*units
	case nextAuthentication:
		return 8 + 4*units
	case nextFragment:
		return 8
	}
	return 0
}

// ICMPType returns the type of an ICMPv6 message, and false for any other payload.
func (h *Headers) ICMPType() (byte, bool) {
	if h.Protocol != nextICMPv6 || len(h.Payload) == 0 {
		return 0, false
	}
	return h.Payload[0], true
}

// isMLD is false behind a header that netstack must look at first.
func (h *Headers) isMLD() bool {
	t, _ := h.ICMPType()
	return !h.routed && (icmpQuery <= t && t <= icmpDone || t == icmpReportV2)
}

// MayBeMLD reports whether a packet with this IPv6 Next Header is worth
// giving to [Message.Parse]. It lets TCP and UDP pass at the cost of a glance.
func MayBeMLD(nextHeader byte) bool {
	return nextHeader == nextHopByHop || nextHeader == nextICMPv6 || nextHeader == nextDestOptions
}

// readOptions looks for MLD's Router Alert (RFC 2711), wherever padding has
// put it.
func readOptions(b []byte) (routerAlert, valid bool) {
	for len(b) > 0 {
		if b[0] == optionPad1 {
			b = b[1:]
			continue
		}
		if len(b) < 2 || len(b) < 2+int(b[1]) {
			return false, false
		}
		option, data := b[0], b[2:2+int(b[1])]
		switch {
		case option == optionRouterAlert:
			routerAlert = routerAlert || len(data) == 2 && data[0] == 0 && data[1] == 0
		case option>>6 != 0: // RFC 8200 §4.2: unknown, and not one to skip.
			return false, false
		}
		b = b[2+len(data):]
	}
	return routerAlert, true
}
