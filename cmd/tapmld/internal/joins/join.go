package joins

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
)

// Join is one value of the form [SOURCE,]GROUP[+COUNT].
type Join struct {
	Source      netip.Addr // the zero Addr for any source
	First, Last netip.Addr // the groups
}

// Parse reads one value.
func Parse(text string) (Join, error) {
	text, countText, counted := strings.Cut(unwrap(text), "+")
	fields := strings.Split(unwrap(text), ",")
	if len(fields) > 2 {
		return Join{}, fmt.Errorf("%s has more than a source and a group; give each source a join of its own", quote(text))
	}
	last := len(fields) - 1
	group, sources, err := ParseChannel(fields[last], fields[:last]...)
	if err != nil {
		return Join{}, err
	}
	j := Join{First: group, Last: group}
	if len(sources) > 0 {
		j.Source = sources[0]
	}
	if !counted {
		return j, nil
	}

	count, err := strconv.ParseUint(strings.TrimSpace(countText), 10, 32)
	if err != nil || count == 0 {
		return Join{}, fmt.Errorf("count %s is not a number of groups, from 1 up", quote(countText))
	}
	if j.Last = add(group, count-1); !j.Last.IsMulticast() {
		return Join{}, fmt.Errorf("%d groups from %v run past the last multicast address", count, group)
	}
	return j, nil
}

func add(a netip.Addr, n uint64) netip.Addr {
	b := a.As16()
	low, carry := bits.Add64(binary.BigEndian.Uint64(b[8:]), n, 0)
	binary.BigEndian.PutUint64(b[:8], binary.BigEndian.Uint64(b[:8])+carry)
	binary.BigEndian.PutUint64(b[8:], low)
	return netip.AddrFrom16(b)
}
