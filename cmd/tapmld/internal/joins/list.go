package joins

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto"
)

// firstMerge is how many sources are added before the limits are first checked.
const firstMerge = 1 << 14

// List collects channels. It merges repeats and checks the limits as it grows,
// so input past a limit is refused before it has taken much memory.
type List struct {
	rules    Rules
	entries  []entry
	covered  coverage
	names    nameList
	channels int
	joins    uint64 // as of the last merge
	room     int    // how many more sources may be added before the next merge

	blockLists [][]netip.Addr // the first is empty
	blockIndex map[string]int
}

// entry is a run of groups on one port, for one source or for all but some. There
// can be millions, so it is small and has no pointer.
type entry struct {
	first   number
	source  number // with exclude, low is the index of the block list
	count   uint32
	port    Port
	exclude bool
}

func (e entry) span() span { return span{e.first, e.first.plus(uint64(e.count) - 1)} }

// NewList returns an empty list.
func NewList(rules Rules) *List {
	return &List{rules: rules, room: firstMerge, blockLists: [][]netip.Addr{nil}, blockIndex: map[string]int{}}
}

// Clone returns a list that grows apart from l.
func (l *List) Clone() *List {
	clone := *l
	clone.entries, clone.blockLists, clone.blockIndex = slices.Clone(l.entries), slices.Clone(l.blockLists), maps.Clone(l.blockIndex)
	clone.covered, clone.names = l.covered.clone(), l.names.clone()
	return &clone
}

// Channels returns how many channels have been added, repeats included.
func (l *List) Channels() int { return l.channels }

// Joins returns how many joins the list has, without repeats. It sorts them all.
func (l *List) Joins() (uint64, error) {
	err := l.merge()
	return l.joins, err
}

// Add adds c to what the list has.
func (l *List) Add(c Channel) error {
	if err := l.rules.CheckChannel(c); err != nil {
		return err
	}
	l.channels++
	e := entry{first: numberOf(c.Group), count: c.Count, exclude: c.Filter.Mode == mldproto.ModeExclude}
	l.covered.add(e.span())
	if err := l.rules.CheckTotals(l.covered.groups, 0); err != nil {
		return err
	}
	l.names.add(c)
	if e.exclude {
		e.source.low = uint64(l.blockList(c.Filter.Sources))
	}
	for _, port := range l.rules.PortsOf(c) {
		if e.port = (Port{port, c.RTP}); e.exclude {
			l.entries = append(l.entries, e)
		} else {
			for _, source := range c.Filter.Sources {
				e.source = numberOf(source)
				l.entries = append(l.entries, e)
			}
		}
		if l.room -= max(1, len(c.Filter.Sources)); l.room <= 0 {
			if err := l.merge(); err != nil {
				return err
			}
			l.entries = slices.Grow(l.entries, l.room)
		}
	}
	return nil
}

// blockList returns the same index for the same sources.
func (l *List) blockList(sources []netip.Addr) int {
	if len(sources) == 0 {
		return 0
	}
	sources = SortSources(slices.Clone(sources))
	key := fmt.Sprint(sources)
	if l.blockIndex[key] == 0 {
		l.blockIndex[key], l.blockLists = len(l.blockLists), append(l.blockLists, sources)
	}
	return l.blockIndex[key]
}

// compareKinds orders entries by all but their groups, and then by their first.
func compareKinds(a, b entry) int {
	switch {
	case a.source != b.source:
		return a.source.compare(b.source)
	case a.port != b.port:
		return a.port.compare(b.port)
	case a.exclude == b.exclude:
		return a.first.compare(b.first)
	case a.exclude:
		return 1
	}
	return -1
}

// absorb extends e by next, if the two differ only in groups that overlap or touch.
func (e *entry) absorb(next entry) bool {
	run := e.span()
	if e.source != next.source || e.port != next.port || e.exclude != next.exclude || !run.absorb(next.span()) || run.size() > math.MaxUint32 {
		return false
	}
	e.count = uint32(run.size())
	return true
}

// merge joins the entries that differ only in their groups, and checks the totals.
func (l *List) merge() error {
	slices.SortFunc(l.entries, compareKinds)
	kept := l.entries[:0]
	for _, e := range l.entries {
		if len(kept) == 0 || !kept[len(kept)-1].absorb(e) {
			kept = append(kept, e)
		}
	}
	l.entries = kept

	var joins uint64
	for _, e := range l.entries {
		if joins += uint64(e.count); e.exclude && e.source.low != 0 {
			joins += uint64(e.count) * uint64(len(l.blockLists[e.source.low])-1)
		}
	}
	// Merges are far apart, but one comes soon after the limit may have been passed. A
	// step that would end just short of that goes all the way, which spares a large copy.
	limit := l.rules.maxJoins()
	if l.room = int(min(limit-min(joins, limit)+limit/16, math.MaxInt32)); l.room > 8*len(l.entries) {
		l.room = 4 * len(l.entries)
	}
	l.room = max(firstMerge, l.room)
	l.covered.settle()
	l.joins = joins
	return l.rules.CheckTotals(l.covered.groups, joins)
}
