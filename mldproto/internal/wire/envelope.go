package wire

import "encoding/binary"

// MayBeMLD reports whether a packet with this IPv6 Next Header is worth
// giving to [Message.Parse]. It lets TCP and UDP pass at the cost of a glance.
func MayBeMLD(nextHeader byte) bool {
	return nextHeader == nextHopByHop || nextHeader == nextICMPv6 || nextHeader == nextDestOptions
}

// BodySize returns the length of a packet's MLD message, which is the end of its
// IPv6 payload.
func BodySize(packet []byte) int {
	e, _ := open(packet)
	return len(e.body)
}

// envelope is what the IPv6 headers say about the MLD message behind them.
type envelope struct {
	body        []byte // from the ICMPv6 type to the end of the IPv6 payload
	truncated   bool
	fragmented  bool
	badOptions  bool
	routerAlert bool
}

// open walks the extension headers. It returns false unless they lead to one
// of MLD's ICMPv6 types.
func open(packet []byte) (e envelope, ok bool) {
	if len(packet) < ipHeaderSize || packet[0]>>4 != 6 {
		return e, false
	}
	// The link may add a trailer, so only the IPv6 header knows the length.
	rest, length := packet[ipHeaderSize:], int(binary.BigEndian.Uint16(packet[4:]))
	e.truncated = length > len(rest)
	rest = rest[:min(length, len(rest))]

	for next, first := packet[6], true; next != nextICMPv6; first = false {
		size := 8
		if len(rest) < size {
			return e, false
		}
		switch next {
		case nextHopByHop, nextDestOptions:
			if size += 8 * int(rest[1]); len(rest) < size {
				return e, false
			}
			alert, valid := readOptions(rest[2:size])
			e.routerAlert = e.routerAlert || alert && next == nextHopByHop
			e.badOptions = e.badOptions || !valid || next == nextHopByHop && !first
		case nextFragment:
			if binary.BigEndian.Uint16(rest[2:])>>3 != 0 {
				return e, false // Only a first fragment shows what it holds.
			}
			e.fragmented = true
		default:
			return e, false
		}
		next, rest = rest[0], rest[size:]
	}
	e.body = rest
	return e, len(rest) > 0 && (icmpQuery <= rest[0] && rest[0] <= icmpDone || rest[0] == icmpReportV2)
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
