package joins

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// number is an address to do arithmetic on.
type number struct{ high, low uint64 }

func numberOf(a netip.Addr) number {
	b := a.As16()
	return number{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

func (n number) addr() netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], n.high)
	binary.BigEndian.PutUint64(b[8:], n.low)
	return netip.AddrFrom16(b)
}

func (n number) plus(count uint64) number {
	low, carry := bits.Add64(n.low, count, 0)
	return number{n.high + carry, low}
}

func (n number) previous() number {
	low, borrow := bits.Sub64(n.low, 1, 0)
	return number{n.high - borrow, low}
}

func (n number) compare(other number) int {
	if n.high != other.high {
		return cmp.Compare(n.high, other.high)
	}
	return cmp.Compare(n.low, other.low)
}

// span is a run of groups. It is shorter than 2^64.
type span struct{ first, last number }

func (s span) size() uint64 { return s.last.low - s.first.low + 1 }

// absorb extends s by next, which starts no earlier, if the two overlap or touch.
func (s *span) absorb(next span) bool {
	if next.first.previous().compare(s.last) > 0 {
		return false
	}
	if next.last.compare(s.last) > 0 {
		s.last = next.last
	}
	return true
}
