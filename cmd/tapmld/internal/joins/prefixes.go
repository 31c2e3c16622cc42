package joins

import (
	"fmt"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
)

// ParseRange is [Parse] for a policy, where GROUP/LENGTH may also stand for all the
// groups of a prefix. It returns the groups as prefixes, and the rest in the channel.
func ParseRange(text string) (Channel, []netip.Prefix, error) {
	rest, length, isPrefix := strings.Cut(unwrap(text), "/")
	if !isPrefix || strings.Contains(text, "://") {
		c, err := Parse(text)
		if err != nil {
			return c, nil, err
		}
		return c, c.prefixes(), nil
	}
	c, err := Parse(rest)
	if err != nil {
		return c, nil, err
	}
	n, err := strconv.Atoi(strings.TrimSpace(length))
	switch {
	case err != nil || n < 8 || n > 128:
		return c, nil, fmt.Errorf("prefix length %s is not between 8 and 128", Quote(length))
	case c.Count > 1:
		return c, nil, fmt.Errorf("%s has both a count and a prefix length; give one", Quote(text))
	}
	return c, []netip.Prefix{netip.PrefixFrom(c.Group, n).Masked()}, nil
}

// prefixes returns the fewest prefixes that hold just the channel's groups.
func (c Channel) prefixes() (list []netip.Prefix) {
	for at, left := numberOf(c.Group), uint64(c.Count); left > 0; {
		free := min(bits.TrailingZeros64(at.low), bits.Len64(left)-1)
		list = append(list, netip.PrefixFrom(at.addr(), 128-free))
		at, left = at.plus(1<<free), left-1<<free
	}
	return list
}
