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
	flipped    []addr.Addr
}

type entry struct {
	sources   *addr.Map[tally] // nil while no filter names a source
	members   int32            // sockets and plain joins
	excluders int32            // members, own joins and relays in EXCLUDE mode
}

type tally struct {
	named    [2]int32 // by Mode, the sockets that list the source
	admitted bool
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

// Admits reports whether the interface takes datagrams from source to group,
// and whether it listens to group at all.
func (t *Table) Admits(group, source addr.Addr) (admitted, listening bool) {
	e := t.groups.Value(group)
	if s := e.sources.Get(source); s != nil {
		return s.admitted, true
	}
	return e.mode() == Exclude, e.exists()
}

// Filter returns the interface state of group. It builds the list in buf.
func (t *Table) Filter(group addr.Addr, buf []addr.Addr) Filter {
	e := t.groups.Value(group)
	f := Filter{e.mode(), buf[:0]}
	for source, s := range e.sources.All() {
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
			for _, s := range e.sources.All() {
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

// Size returns the number of groups that MLD may name, and an upper bound on
// the length of their source lists together.
func (t *Table) Size() (groups, sources int) { return t.reportable, t.sources }

func (e entry) exists() bool { return e.excluders > 0 || e.sources != nil }

// mode applies §4.2: one socket in EXCLUDE mode puts the interface there.
func (e entry) mode() Mode {
	if e.excluders > 0 {
		return Exclude
	}
	return Include
}

// admits applies §4.2: a source comes in if any one socket wants it.
func (e entry) admits(s *tally) bool { return s.named[Include] > 0 || s.named[Exclude] < e.excluders }

func (e entry) lists(s *tally) bool { return s.admitted == (e.mode() == Include) }

// edit is one step in a group's counts. Removed and added are sources that a
// socket stops and starts to name, each with the mode it names them in.
type edit struct {
	members, excluders int32
	removed, added     Filter
}

// apply is the one place where the table changes.
func (t *Table) apply(group addr.Addr, d edit) Change {
	stored, _ := t.groups.Put(group)
	old := *stored
	e := entry{old.sources, old.members + d.members, old.excluders + d.excluders}
	t.sources -= e.sources.Len()
	t.flipped = t.flipped[:0]

	if e.sources == nil && len(d.added.Sources) > 0 {
		e.sources = new(addr.Map[tally])
	}
	for _, source := range d.removed.Sources {
		e.sources.Get(source).named[d.removed.Mode]--
	}
	for _, source := range d.added.Sources {
		s, added := e.sources.Put(source)
		s.named[d.added.Mode]++
		if added {
			s.admitted = old.mode() == Exclude
		}
	}
	if d.excluders != 0 {
		e.sources.DeleteFunc(func(source addr.Addr, s *tally) bool { return t.settle(e, source, s) })
	} else {
		t.settleEach(e, d.removed.Sources)
		t.settleEach(e, d.added.Sources)
	}
	if e.sources.Len() == 0 {
		e.sources = nil
	}

	t.sources += e.sources.Len()
	t.store(group, stored, e)
	c := Change{Group: group, Joined: e.exists() && !old.exists(), Left: old.exists() && !e.exists()}
	if c.ModeChanged = e.mode() != old.mode(); !c.ModeChanged {
		c.Sources = t.flipped
	}
	return c
}

// settle brings a tally's verdict up to date, and reports whether no socket
// names the source any more.
func (t *Table) settle(e entry, source addr.Addr, s *tally) (unused bool) {
	if admitted := e.admits(s); admitted != s.admitted {
		s.admitted = admitted
		t.flipped = append(t.flipped, source)
	}
	return s.named == [2]int32{}
}

func (t *Table) settleEach(e entry, sources []addr.Addr) {
	for _, source := range sources {
		if s := e.sources.Get(source); s != nil && t.settle(e, source, s) {
			e.sources.Delete(source)
		}
	}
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
