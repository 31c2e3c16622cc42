package joins

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
)

func TestTooManyGroupsAreRefusedSoonHoweverManySourcesEachHas(t *testing.T) {
	const limit = 100_000
	list := NewList(Rules{Ports: []uint16{5001}, MLD: mldproto.Options{Limits: mldproto.Limits{MaxGroups: limit}}})
	filter := mldproto.Include(netip.MustParseAddr("::a"), netip.MustParseAddr("::b"), netip.MustParseAddr("::c"), netip.MustParseAddr("::d"), netip.MustParseAddr("::e"))
	for i := range uint64(limit + limit/8 + 1) {
		var passed LimitError
		err := list.Add(Channel{Group: number{0xff3e << 48, 2 * i}.addr(), Count: 1, Filter: filter})
		if errors.As(err, &passed) && passed.Of == "group" && i >= limit {
			return
		} else if err != nil {
			t.Fatalf("group %d: %v", i, err)
		}
	}
	t.Error("the list was not refused")
}

func TestTheRangeOfAPolicyHoldsJustItsGroups(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		first := number{0xff3e << 48, 1<<64 - 100}.plus(rapid.Uint64Range(0, 200).Draw(t, "first"))
		c := Channel{Group: first.addr(), Count: rapid.Uint32Range(1, 300).Draw(t, "count")}
		var got []netip.Addr
		for _, p := range c.prefixes() {
			for a := p.Masked().Addr(); p.Contains(a); a = a.Next() {
				got = append(got, a)
			}
		}
		if !slices.Equal(got, slices.Collect(c.Groups())) {
			t.Fatalf("the prefixes are %v", c.prefixes())
		}
	})
}
