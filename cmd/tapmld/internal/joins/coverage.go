package joins

import "slices"

// coverageBatch is how many new runs of groups may go uncounted.
const coverageBatch = 1 << 13

// coverage counts the distinct groups of a list apart from its sources and ports, so
// its size depends on the limit on groups alone.
type coverage struct {
	spans   []span
	settled int    // so many of the spans are sorted, and neither overlap nor touch
	groups  uint64 // in those
}

func (c coverage) clone() coverage {
	c.spans = slices.Clone(c.spans)
	return c
}

func (c *coverage) add(s span) {
	i, _ := slices.BinarySearchFunc(c.spans[:c.settled], s.first, func(known span, n number) int { return known.last.compare(n) })
	if i < c.settled && c.spans[i].first.compare(s.first) <= 0 && c.spans[i].last.compare(s.last) >= 0 {
		return
	}
	// The batch grows with a raised limit, or the sorting would take quadratic time.
	if c.spans = append(c.spans, s); len(c.spans)-c.settled >= max(coverageBatch, c.settled/8) {
		c.settle()
	}
}

// settle brings the count of groups up to date.
func (c *coverage) settle() {
	slices.SortFunc(c.spans, func(a, b span) int { return a.first.compare(b.first) })
	kept := c.spans[:0]
	for _, s := range c.spans {
		if len(kept) == 0 || !kept[len(kept)-1].absorb(s) {
			kept = append(kept, s)
		}
	}
	c.spans, c.settled, c.groups = kept, len(kept), 0
	for _, s := range kept {
		c.groups += s.size()
	}
}
