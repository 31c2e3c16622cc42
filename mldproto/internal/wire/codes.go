package wire

import (
	"math/bits"
	"time"
)

// The longest times that a Query can carry.
const (
	MaxDelayV1  = 65535 * time.Millisecond
	MaxDelayV2  = 8387584 * time.Millisecond
	MaxInterval = 31744 * time.Second
)

// floatCode is the small floating-point format of §5.1.3 and §5.1.9, named by
// the width of its mantissa. Small values stand for themselves. Larger ones
// have a set top bit, three bits of exponent and the mantissa.
type floatCode uint

const (
	maxResponseCode floatCode = 12
	intervalCode    floatCode = 4
)

func (width floatCode) decode(code uint) uint {
	if code < 8<<width {
		return code
	}
	exp, mant := code>>width&7, code&(1<<width-1)
	return (mant | 1<<width) << (exp + 3)
}

// encode rounds down to a value that the format can hold.
func (width floatCode) encode(value uint) uint {
	if value < 8<<width {
		return value
	}
	exp := uint(bits.Len(value)) - uint(width) - 4
	if exp > 7 {
		return 16<<width - 1
	}
	return (8|exp)<<width | value>>(exp+3)&(1<<width-1)
}

// LinearMaxDelay returns a Query's delay as an MLDv1 node reads it, which
// takes the code as milliseconds whatever the version.
func (m *Message) LinearMaxDelay() time.Duration {
	return time.Duration(m.maxDelayCode()) * time.Millisecond
}

func (m *Message) maxDelayCode() uint16 {
	if m.Type == QueryV2 {
		return uint16(maxResponseCode.encode(uint(m.MaxDelay.Milliseconds())))
	}
	return uint16(min(m.MaxDelay, MaxDelayV1).Milliseconds())
}
