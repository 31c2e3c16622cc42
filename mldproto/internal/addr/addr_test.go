package addr

import (
	"maps"
	"math/rand/v2"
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
	if cap(m.entries) > scanLimit || m.large != nil {
		t.Errorf("one entry holds room for %d, and for a large map: %t", cap(m.entries), m.large != nil)
	}
}

func TestALargeMapActsLikeABuiltInMapAsItGrowsAndShrinks(t *testing.T) {
	var m Map[int]
	want, r := map[Addr]int{}, rand.New(rand.NewPCG(1, 2))
	for _, putsIn100 := range []int{90, 30, 0, 70, 5, 0} {
		for step := range 40_000 {
			// The keys are runs of consecutive addresses, as groups are.
			n := r.IntN(8 * pageSize)
			key := Addr{byte(n % 3), 14: byte(n / 3 >> 8), byte(n / 3)}
			if r.IntN(100) < putsIn100 {
				value, _ := m.Put(key)
				*value, want[key] = step+1, step+1
			} else {
				m.Delete(key)
				delete(want, key)
			}
			if m.Value(key) != want[key] || m.Len() != len(want) {
				t.Fatalf("%v is %d among %d, want %d among %d", key, m.Value(key), m.Len(), want[key], len(want))
			}
		}
		for key, value := range want {
			if m.Value(key) != value {
				t.Fatalf("%v is %d, want %d", key, m.Value(key), value)
			}
		}
		if l := m.large; l != nil && len(l.pages)*pageSize > 8*m.Len() {
			t.Errorf("%d entries hold %d pages", m.Len(), len(l.pages))
		}
	}
}
