// Package addr holds the IPv6 address type that the protocol core shares, and
// a map keyed by it. It knows nothing of MLD's messages or timers.
package addr

import (
	"bytes"
	"net/netip"
	"slices"
)

// Addr is an IPv6 address. It is two thirds the size of a [netip.Addr] and
// holds no pointer, which matters in tables of a million entries.
type Addr [16]byte

// The addresses that MLD or a proxy gives a meaning to.
var (
	Unspecified     = Addr{}
	Loopback        = Addr{15: 0x01}
	AllNodes        = Addr{0xff, 0x02, 15: 0x01}
	AllRouters      = Addr{0xff, 0x02, 15: 0x02}
	AllMLDv2Routers = Addr{0xff, 0x02, 15: 0x16}
)

// Netip converts a for use outside the core.
func (a Addr) Netip() netip.Addr { return netip.AddrFrom16(a) }

func (a Addr) String() string { return a.Netip().String() }

// IsMulticast reports whether a is in ff00::/8.
func (a Addr) IsMulticast() bool { return a[0] == 0xff }

// IsLinkLocal reports whether a is in fe80::/10.
func (a Addr) IsLinkLocal() bool { return a[0] == 0xfe && a[1]&0xc0 == 0x80 }

// IsSourceSpecific reports whether a is in ff3x::/96, the standard SSM range.
func (a Addr) IsSourceSpecific() bool {
	return a.IsMulticast() && a[1]&0xf0 == 0x30 && [10]byte(a[2:12]) == [10]byte{}
}

// IsSource reports whether a can be a sender's address, and so be in a filter. It
// cannot if it is unspecified, multicast or IPv4-mapped.
func (a Addr) IsSource() bool {
	return a != Unspecified && !a.IsMulticast() && [12]byte(a[:]) != [12]byte{10: 0xff, 0xff}
}

// LinkScope is the scope of the groups that reach one link and no further.
const LinkScope = 2

// Scope returns how far the group a reaches (RFC 4291 §2.7).
func (a Addr) Scope() int { return int(a[1] & 0x0f) }

// IsNodeLocal reports whether a is a group of scope 0 or 1, whose packets never
// cross a link (RFC 4291 §2.7).
func (a Addr) IsNodeLocal() bool { return a.IsMulticast() && a.Scope() < LinkScope }

// IsReportable reports whether MLD messages may name a. They never name the
// all-nodes group or a group of scope 0 or 1 (RFC 3810 §6).
func (a Addr) IsReportable() bool {
	return a.IsMulticast() && !a.IsNodeLocal() && a != AllNodes
}

// SolicitedNode returns the solicited-node group of a (RFC 4291 §2.7.1).
func (a Addr) SolicitedNode() Addr { return Addr{0xff, 0x02, 11: 0x01, 0xff, a[13], a[14], a[15]} }

// Compare orders addresses numerically.
func Compare(a, b Addr) int { return bytes.Compare(a[:], b[:]) }

// Sort puts list in numerical order.
func Sort(list []Addr) { slices.SortFunc(list, Compare) }

// Reuse returns list emptied, with its room unless that is large enough to matter.
func Reuse(list []Addr) []Addr {
	if cap(list) > 1024 {
		return nil
	}
	return list[:0]
}
