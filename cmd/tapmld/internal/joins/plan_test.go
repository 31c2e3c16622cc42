package joins

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
)

var rules = Rules{Link: "tap0", Ports: []uint16{5001}}

func planOf(r Rules, file string) (Plan, error) {
	list := NewList(r)
	for _, text := range strings.Fields(file) {
		c, err := Parse(text)
		if err == nil {
			err = list.Add(c)
		}
		if err != nil {
			return nil, err
		}
	}
	return list.Plan()
}

func plan(t *testing.T, values string) Plan {
	t.Helper()
	p, err := planOf(rules, values)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// format leaves out the port if it is the plain 5001.
func format(groups iter.Seq2[netip.Addr, Wants]) string {
	var parts []string
	for group, wants := range groups {
		text := group.String()
		for _, w := range wants {
			if w.Port.RTP {
				text += " rtp"
			}
			if w.Port != (Port{Number: 5001}) {
				text += fmt.Sprint(" ", w.Port.Number)
			}
			text += " " + w.Filter.String()
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, "; ")
}

func TestJoinsOfOneGroupAddUp(t *testing.T) {
	for text, want := range map[string]string{
		"::b,ff05::1 ::a,ff05::1 ::b,ff05::1": "ff05::1 INCLUDE{::a, ::b}",
		"::a,ff05::1 ff05::1":                 "ff05::1 EXCLUDE{}",
		"::b,ff05::2+2 ::a,ff05::1+2 ff05::9": "ff05::1 INCLUDE{::a}; ff05::2 INCLUDE{::a, ::b}; ff05::3 INCLUDE{::b}; ff05::9 EXCLUDE{}",
		"ff05::ffff:ffff:ffff:ffff+2":         "ff05::ffff:ffff:ffff:ffff EXCLUDE{}; ff05:0:0:1:: EXCLUDE{}",
		"::a,[ff05::1]:9 ::b,ff05::1":         "ff05::1 9 INCLUDE{::a} INCLUDE{::b}",
		"udp://[ff05::1]?block=::a,::b,::c udp://[ff05::1]?block=::b,::c ::c,ff05::1": "ff05::1 EXCLUDE{::b}",
		"rtp://[::a]@[ff05::1]:9 [ff05::1]:9":                                         "ff05::1 rtp 9 INCLUDE{::a} 9 EXCLUDE{::a}",
		"rtp://@[ff05::1]:9 ::a,[ff05::1]:9":                                          "ff05::1 rtp 9 EXCLUDE{}",
		"ff02::fb%tap0 udp://[ff02::fb%25tap0]":                                       "ff02::fb EXCLUDE{}",
	} {
		if got := format(plan(t, text).All()); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestAPlanTakesOnceEachDatagramThatAChannelWants(t *testing.T) {
	first, sources := netip.MustParseAddr("ff05::1"), []netip.Addr{netip.MustParseAddr("::a"), netip.MustParseAddr("::b"), netip.MustParseAddr("::c")}
	rules := Rules{Ports: []uint16{1, 2}}
	channel := rapid.Custom(func(t *rapid.T) Channel {
		return Channel{
			Group:  numberOf(first).plus(rapid.Uint64Range(0, 5).Draw(t, "group")).addr(),
			Count:  rapid.Uint32Range(1, 4).Draw(t, "count"),
			Filter: mldproto.Filter{Mode: mldproto.Mode(rapid.IntRange(0, 1).Draw(t, "mode")), Sources: rapid.SliceOfN(rapid.SampledFrom(sources), 0, 3).Draw(t, "sources")},
			Port:   rapid.Uint16Range(0, 3).Draw(t, "port"),
			RTP:    rapid.Bool().Draw(t, "rtp"),
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		channels, list := rapid.SliceOfN(channel, 0, 8).Draw(t, "channels"), NewList(rules)
		for _, c := range channels {
			if err := list.Add(c); err != nil {
				t.Fatal(err)
			}
		}
		p, _ := list.Plan()
		for group := range (Channel{Group: first, Count: 10}).Groups() {
			for i := range 3 * len(sources) {
				port, source := uint16(i%3+1), sources[i/3]
				asked := func(rtp bool) bool {
					return slices.ContainsFunc(channels, func(c Channel) bool {
						return c.RTP == rtp && !group.Less(c.Group) && !c.Last().Less(group) && slices.Contains(rules.PortsOf(c), port) && c.Filter.Admits(source)
					})
				}
				asRTP, _ := p.Of(group).On(Port{port, true})
				plain, _ := p.Of(group).On(Port{port, false})
				if asRTP.Admits(source) != asked(true) || plain.Admits(source) != (asked(false) && !asked(true)) {
					t.Fatalf("%v from %v on port %d: %v as RTP, %v plain", group, source, port, asRTP, plain)
				}
			}
		}
	})
}

func TestSinceYieldsOnlyTheDifferenceWithLeavesFirst(t *testing.T) {
	old, next := plan(t, "ff05::2+3 ::a,ff05::7 ::a,ff05::8"), plan(t, "ff05::1+3 ::a,ff05::7 ::b,ff05::8")
	if got, want := format(next.Since(old)), "ff05::4; ff05::1 EXCLUDE{}; ff05::8 INCLUDE{::b}"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestLimitsCountWhatIsLeftOnceRepeatsAreMerged(t *testing.T) {
	small := Rules{Ports: []uint16{1, 2}, MaxJoins: 12, MLD: mldproto.Options{Limits: mldproto.Limits{MaxGroups: 6}}}
	for file, want := range map[string]string{
		strings.Repeat("ff05::1+4\nff05::3+4\n", 20_000): "",
		"[ff05::1]:1+4\n[ff05::4]:2+4":                   "at most 6 groups",
		"ff05::1+4000000000":                             "--max-groups",
		"::a,ff05::1+6\n::b,[ff05::1]:1":                 "at most 12 joins in total",
		"udp://[ff05::1]+3?block=::a,::b,::c":            "--max-joins",
	} {
		if _, err := planOf(small, file); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: error %v, want %q", file, err, want)
		}
	}
}
