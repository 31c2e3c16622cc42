package addr

import (
	"maps"
	"net/netip"
	"testing"

	"pgregory.net/rapid"
)

func TestClassification(t *testing.T) {
	for text, want := range map[string]struct{ reportable, ssm, linkLocal bool }{
		"ff02::1":            {},
		"ff00::5":            {},
		"ff01::2":            {},
		"ff31::5":            {ssm: true},
		"ff02::2":            {reportable: true},
		"ff05::1":            {reportable: true},
		"ff3e::8000:1":       {reportable: true, ssm: true},
		"ff3e::1:0:1":        {reportable: true},
		"ff3e:40:2001:db8::": {reportable: true},
		"fe80::1":            {linkLocal: true},
		"febf::1":            {linkLocal: true},
		"fec0::1":            {},
		"::":                 {},
	} {
		a := Addr(netip.MustParseAddr(text).As16())
		if a.IsReportable() != want.reportable || a.IsSourceSpecific() != want.ssm || a.IsLinkLocal() != want.linkLocal {
			t.Errorf("%v: reportable %t, SSM %t, link-local %t; want %+v", a, a.IsReportable(), a.IsSourceSpecific(), a.IsLinkLocal(), want)
		}
	}
}

func TestMapActsLikeABuiltInMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var m Map[int]
		want := map[Addr]int{}
		key := func() Addr { return Addr{15: rapid.ByteMax(60).Draw(t, "key")} }
		t.Repeat(map[string]func(*rapid.T){
			"put": func(t *rapid.T) {
				for range rapid.IntRange(1, 20).Draw(t, "puts") {
					k := key()
					v, added := m.Put(k)
					if added != (want[k] == 0) {
						t.Fatalf("Put(%v) added: %t", k, added)
					}
					*v++
					want[k]++
				}
			},
			"delete": func(*rapid.T) {
				k := key()
				m.Delete(k)
				delete(want, k)
			},
			"delete many": func(*rapid.T) {
				above := key()
				m.DeleteFunc(func(k Addr, _ *int) bool { return Compare(k, above) > 0 })
				maps.DeleteFunc(want, func(k Addr, _ int) bool { return Compare(k, above) > 0 })
			},
			"": func(t *rapid.T) {
				got := map[Addr]int{}
				for k := range m.All() {
					got[k] = *m.Get(k)
				}
				if !maps.Equal(got, want) || m.Len() != len(want) {
					t.Fatalf("got %v, want %v", got, want)
				}
			},
		})
	})
}

func TestMapGivesBackRoom(t *testing.T) {
	var m Map[int]
	for i := range 1000 {
		m.Put(Addr{byte(i >> 8), byte(i)})
	}
	m.DeleteFunc(func(k Addr, _ *int) bool { return k != Addr{} })
	if cap(m.entries) > scanLimit || m.index != nil {
		t.Errorf("one entry holds room for %d, and an index of %d", cap(m.entries), len(m.index))
	}
}
