package filter

import (
	"fmt"
	"iter"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Config sets a table's limits.
type Config struct {
	MaxGroups  int
	MaxSources int // in one socket's filter

	// IsSSM tells the groups for which EXCLUDE mode is refused (RFC 4604 §2.1).
	IsSSM func(addr.Addr) bool
}

// Stats counts the calls that a limit refused.
type Stats struct{ GroupLimit, SourceLimit uint64 }

// Table is the listening state of one interface. It counts, for each source,
// the sockets that name it, so a change costs the same however many sockets
// share the group.
type Table struct {
	Stats Stats

	config     Config
	groups     addr.Map[entry]
	plain, own map[addr.Addr]int // see counted.go
	subscribed int               // groups with members: what MaxGroups bounds
	reportable int               // groups that MLD may name
	sources    int               // tallies in all groups
	touched    []addr.Addr       // by the edit in hand
}

// Change tells how a call changed the interface state of a group.
type Change struct {
	Group        addr.Addr
	Joined, Left bool
	ModeChanged  bool

	// Sources are those that were admitted and now are not, or the reverse, while
	// the mode stayed. The list is valid until the table next changes.
	Sources []addr.Addr
}

// None reports whether the interface state stayed as it was.
func (c *Change) None() bool { return !c.ModeChanged && len(c.Sources) == 0 }

// NewTable returns an empty table.
func NewTable(config Config) *Table {
	return &Table{config: config, plain: map[addr.Addr]int{}, own: map[addr.Addr]int{}}
}

// Has reports whether the interface listens to group.
func (t *Table) Has(group addr.Addr) bool { return t.groups.Value(group).exists() }

// Holders reports whether group is joined by users, and by IPv6 itself.
func (t *Table) Holders(group addr.Addr) (users, own bool) {
	return t.groups.Value(group).members > 0, t.own[group] > 0
}

// Receives reports whether anyone but a relay has joined group.
func (t *Table) Receives(group addr.Addr) bool {
	e := t.groups.Value(group)
	return e.members > 0 || e.excluders > 0 && t.own[group] > 0
}

// Admits reports whether the interface asks the link for datagrams from source to group.
func (t *Table) Admits(group, source addr.Addr) bool {
	e := t.groups.Value(group)
	return e.tallies().Value(source).admitted(e.reported())
}

// Refuses reports whether the interface listens to group, but nobody wants source.
func (t *Table) Refuses(group, source addr.Addr) bool {
	e := t.groups.Value(group)
	return e.exists() && !e.tallies().Value(source).admitted(e.excluders)
}

// Filter returns the interface state of group. It builds the list in buf.
func (t *Table) Filter(group addr.Addr, buf []addr.Addr) Filter {
	e := t.groups.Value(group)
	f := Filter{e.mode(), buf[:0]}
	for source, s := range e.tallies().All() {
		if e.lists(s) {
			f.Sources = append(f.Sources, source)
		}
	}
	addr.Sort(f.Sources)
	return f
}

// Groups yields each group with the length of its source list, in no set order.
func (t *Table) Groups() iter.Seq2[addr.Addr, int] {
	return func(yield func(addr.Addr, int) bool) {
		for group, e := range t.groups.All() {
			listed := 0
			for _, s := range e.tallies().All() {
				if e.lists(s) {
					listed++
				}
			}
			if !yield(group, listed) {
				return
			}
		}
	}
}

// Len returns the number of groups that the interface listens to.
func (t *Table) Len() int { return t.groups.Len() }

// Size returns the number of groups that MLD may name, and an upper bound on
// the length of their source lists together.
func (t *Table) Size() (groups, sources int) { return t.reportable, t.sources }

// edit is one step in a group's counts. Removed and added are sources that a
// socket stops and starts to name, each with the mode it names them in.
type edit struct {
	members, excluders int32
	removed, added     Filter
	relayed            []Listed
}

// apply is the one place where the table changes.
func (t *Table) apply(group addr.Addr, d edit) Change {
	stored, _ := t.groups.Put(group)
	old, oldMode, before := *stored, stored.mode(), stored.reported()
	e := entry{old.sources, old.members + d.members, old.excluders + d.excluders}
	t.sources -= e.tallies().Len()
	t.touched = addr.Reuse(t.touched)

	for _, source := range d.removed.Sources {
		t.touch(&e, source, before).named[d.removed.Mode]--
	}
	for _, source := range d.added.Sources {
		t.touch(&e, source, before).named[d.added.Mode]++
	}
	for _, l := range d.relayed {
		if named := t.touch(&e, l.Source, before).relist(l.Listing); group.IsSourceSpecific() {
			e.sources.channels += named
		}
	}
	c := Change{Group: group, ModeChanged: e.mode() != oldMode}
	if !c.ModeChanged && e.reported() != before { // Those that were not touched may flip too.
		for source := range e.tallies().Keys() {
			t.touch(&e, source, before)
		}
	}
	if flipped := t.settle(&e); !c.ModeChanged {
		c.Sources = flipped
	}

	t.sources += e.tallies().Len()
	t.store(group, stored, e)
	c.Joined, c.Left = e.exists() && !old.exists(), old.exists() && !e.exists()
	return c
}

// touch returns a source's tally, which remembers its verdict from before the edit.
func (t *Table) touch(e *entry, source addr.Addr, excluders int32) *tally {
	if e.sources == nil {
		e.sources = new(sources)
	}
	s, _ := e.sources.tallies.Put(source)
	if !s.touched {
		s.touched, s.was = true, s.admitted(excluders)
		t.touched = append(t.touched, source)
	}
	return s
}

// settle drops the touched sources that nobody lists any more, and returns those whose
// verdict has flipped.
func (t *Table) settle(e *entry) (flipped []addr.Addr) {
	flipped = t.touched[:0]
	for _, source := range t.touched {
		s := e.tallies().Get(source)
		if s.touched = false; s.admitted(e.reported()) != s.was {
			flipped = append(flipped, source)
		}
		if s.named == [2]int32{} {
			e.tallies().Delete(source)
		}
	}
	if e.tallies().Len() == 0 {
		e.sources = nil
	}
	return flipped
}

func (t *Table) store(group addr.Addr, old *entry, e entry) {
	t.subscribed += int(step(old.members > 0, e.members > 0))
	if group.IsReportable() {
		t.reportable += int(step(old.exists(), e.exists()))
	}
	if *old = e; !e.exists() {
		t.groups.Delete(group)
	}
}

// step returns how a count moves when a condition goes from before to after.
func step(before, after bool) int32 {
	switch {
	case before == after:
		return 0
	case after:
		return 1
	default:
		return -1
	}
}

// CheckMode fails if strict SSM rules the mode out for group.
func (t *Table) CheckMode(group addr.Addr, mode Mode) error {
	if mode == Exclude && t.config.IsSSM(group) {
		return fmt.Errorf("%w: with strict SSM, this group can only be joined by source", ErrWrongMode)
	}
	return nil
}

// allow checks that a user may listen to group in that mode, with that many
// sources.
func (t *Table) allow(group addr.Addr, mode Mode, sources int) error {
	switch err := t.CheckMode(group, mode); {
	case err != nil:
		return err
	case sources > t.config.MaxSources:
		t.Stats.SourceLimit++
		return fmt.Errorf("%w: a filter holds at most %d sources (MaxSources)", ErrLimit, t.config.MaxSources)
	case t.subscribed >= t.config.MaxGroups && t.groups.Value(group).members == 0:
		t.Stats.GroupLimit++
		return fmt.Errorf("%w: a NIC holds at most %d groups (MaxGroups)", ErrLimit, t.config.MaxGroups)
	}
	return nil
}
