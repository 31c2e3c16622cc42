package filter_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

var group, a = mldtest.Addr("G"), mldtest.Addr("a")

func newTable() *filter.Table {
	return filter.NewTable(filter.Config{MaxGroups: 2, MaxSources: 4, IsSSM: addr.Addr.IsSourceSpecific})
}

func set(t *testing.T, s *filter.Socket, group addr.Addr, f string) filter.Change {
	t.Helper()
	change, err := s.Set(group, mldtest.Filter(f))
	mldtest.Must(t, err)
	return change
}

func TestSocketFiltersCombineIntoInterfaceState(t *testing.T) {
	for sockets, want := range map[string]string{
		"IN a b c, IN b c d, IN e f":       "IN a b c d e f",
		"EX a b c d, EX b c d e, IN d e f": "EX b c",
		"EX a b, EX":                       "EX",
		"EX a, IN a":                       "EX",
		"IN, IN":                           "IN",
	} {
		table := newTable()
		var all []*filter.Socket
		for _, f := range strings.Split(sockets, ", ") {
			all = append(all, table.NewSocket())
			set(t, all[len(all)-1], group, f)
		}
		mldtest.Equal(t, sockets, mldtest.FormatFilter(table.Filter(group, nil)), want)

		for _, s := range all {
			set(t, s, group, "IN")
		}
		if groups, sources := table.Size(); groups != 0 || sources != 0 || table.Has(group) {
			t.Errorf("%s: %d groups and %d sources are left", sockets, groups, sources)
		}
	}
}

func TestAChangeNamesOnlyTheSourcesThatFlipped(t *testing.T) {
	table := newTable()
	one, two := table.NewSocket(), table.NewSocket()
	set(t, one, group, "EX a b")
	mldtest.Equal(t, "a second excluder", mldtest.Names(set(t, two, group, "EX b c").Sources...), "a")
	mldtest.Equal(t, "the same again", mldtest.Names(set(t, two, group, "EX b c").Sources...), "")
	mldtest.Equal(t, "the first leaves", mldtest.Names(set(t, one, group, "IN").Sources...), "c")
}

func TestSocketCallsFollowRFC3678(t *testing.T) {
	type call func(*filter.Socket) (filter.Change, error)
	add := func(m filter.Mode) call {
		return func(s *filter.Socket) (filter.Change, error) { return s.AddSource(group, m, a) }
	}
	remove := func(m filter.Mode) call {
		return func(s *filter.Socket) (filter.Change, error) { return s.RemoveSource(group, m, a) }
	}
	join := func(s *filter.Socket) (filter.Change, error) { return s.Join(group) }
	leave := func(s *filter.Socket) (filter.Change, error) { return s.Leave(group) }

	for i, c := range []struct {
		before string
		call   call
		after  string
		err    error
	}{
		{"IN", join, "EX", nil},
		{"EX", join, "EX", filter.ErrAlreadyJoined},
		{"IN a", join, "IN a", filter.ErrAlreadyJoined},
		{"IN", leave, "IN", filter.ErrNotJoined},
		{"IN a b", leave, "IN", nil},
		{"IN", add(filter.Include), "IN a", nil},
		{"IN b", add(filter.Include), "IN a b", nil},
		{"IN a", add(filter.Include), "IN a", filter.ErrDuplicateSource},
		{"EX", add(filter.Include), "EX", filter.ErrWrongMode},
		{"IN b c d e", add(filter.Include), "IN b c d e", filter.ErrLimit},
		{"IN", add(filter.Exclude), "IN", filter.ErrNotJoined},
		{"EX", add(filter.Exclude), "EX a", nil},
		{"IN b", add(filter.Exclude), "IN b", filter.ErrWrongMode},
		{"IN a", remove(filter.Include), "IN", nil},
		{"IN b", remove(filter.Include), "IN b", filter.ErrNoSuchSource},
		{"EX a", remove(filter.Include), "EX a", filter.ErrWrongMode},
		{"EX a", remove(filter.Exclude), "EX", nil},
		{"EX", remove(filter.Exclude), "EX", filter.ErrNoSuchSource},
	} {
		table := newTable()
		s := table.NewSocket()
		set(t, s, group, c.before)
		if _, err := c.call(s); !errors.Is(err, c.err) {
			t.Errorf("row %d: error %v, want %v", i, err, c.err)
		}
		got := []string{mldtest.FormatFilter(s.Filter(group)), mldtest.FormatFilter(table.Filter(group, nil))}
		mldtest.Equal(t, "socket and interface", got, []string{c.after, c.after})
	}
}

func TestGroupLimitSparesKnownGroupsAndTheNodesOwn(t *testing.T) {
	table := newTable()
	s := table.NewSocket()
	_, err := table.JoinOwn(mldtest.NthGroup(9))
	mldtest.Must(t, err)
	set(t, s, mldtest.NthGroup(1), "EX")
	set(t, s, mldtest.NthGroup(2), "EX")

	if _, err := s.Join(group); !errors.Is(err, filter.ErrLimit) || table.Has(group) || table.Stats.GroupLimit != 1 {
		t.Fatalf("a third group: %v, counted %d times", err, table.Stats.GroupLimit)
	}
	set(t, table.NewSocket(), mldtest.NthGroup(1), "IN a")
	set(t, s, mldtest.NthGroup(2), "IN")
	set(t, s, group, "EX")
}

func TestAnIndexForgetsWhatIsLeft(t *testing.T) {
	var x filter.Index
	s := newTable().NewSocket()
	s.SetIndex(&x, 7)
	set(t, s, group, "IN a b")
	naming, _ := x.Sockets(group, a)
	mldtest.Equal(t, "sockets", naming, []filter.SocketID{7})
	set(t, s, group, "EX a")
	set(t, s, group, "IN")
	mldtest.Equal(t, "groups", x.Len(), 0)
}
