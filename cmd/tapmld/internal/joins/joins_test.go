package joins

import (
	"encoding/binary"
	"fmt"
	"iter"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/tapmld/tapmld/mldproto"
)

func plan(t *testing.T, text string) Plan {
	t.Helper()
	var list []Join
	for _, value := range strings.Fields(text) {
		j, err := Parse(value)
		if err != nil {
			t.Fatal(err)
		}
		list = append(list, j)
	}
	return NewPlan(list)
}

func format(filters iter.Seq2[netip.Addr, mldproto.Filter]) string {
	var parts []string
	for group, f := range filters {
		parts = append(parts, fmt.Sprint(group, " ", f))
	}
	return strings.Join(parts, "; ")
}

func TestValuesAreReadAsPeopleTypeThem(t *testing.T) {
	const want = "ff3e::1 INCLUDE{2001:db8::a}"
	for _, text := range []string{
		"2001:db8::a,ff3e::1", " 2001:DB8::A , FF3E:0::1\t", "[2001:db8::a],[ff3e::1]", "(2001:db8::a, ff3e::1)",
		"[2001:db8::a,ff3e::1]", "([2001:db8::a], [ff3e::1]) + 1", "\u00a02001:db8::a,ff3e::1+1",
	} {
		j, err := Parse(text)
		if got := format(NewPlan([]Join{j}).All()); err != nil || got != want {
			t.Errorf("%q: %s, error %v", text, got, err)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"239.1.1.1":           "group 239.1.1.1 is an IPv4 address",
		"::ffff:239.1.1.1":    "group 239.1.1.1 is an IPv4 address",
		"192.0.2.1,ff3e::1":   "source 192.0.2.1 is an IPv4 address",
		"2001:db8::1":         "group 2001:db8::1 is a unicast address",
		"ff05::1,ff3e::1":     "source ff05::1 is a multicast address",
		"ff3e::1,2001:db8::a": "swapped: 2001:db8::a is the source, and ff3e::1 the group",
		"::,ff3e::1":          "leave the source out",
		"2001:db8::a,":        "the group is missing",
		"[ff3e::1]:5001":      "has a port",
		"ff02::fb%eth0":       "has a zone",
		"tv.example":          `group "tv.example" is not an IPv6 address`,
		"ff3e::1\x1b[2J":      `"ff3e::1\x1b[2J" is not`,
		"::1,::2,ff3e::1":     "a join of its own",
		"ff05::1+0":           `count "0"`,
		"ff05::1+99999999999": `count "99999999999"`,
		"ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff+2": "run past the last multicast address",
		strings.Repeat("f", 1000):                   `fff"... is not`,
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: error %v, want %q", text, err, want)
		}
	}
}

func TestJoinsOfOneGroupAddUp(t *testing.T) {
	for text, want := range map[string]string{
		"::b,ff05::1 ::a,ff05::1 ::b,ff05::1": "ff05::1 INCLUDE{::a, ::b}",
		"::a,ff05::1 ff05::1":                 "ff05::1 EXCLUDE{}",
		"::b,ff05::2+2 ::a,ff05::1+2 ff05::9": "ff05::1 INCLUDE{::a}; ff05::2 INCLUDE{::a, ::b}; ff05::3 INCLUDE{::b}; ff05::9 EXCLUDE{}",
		"ff05::ffff:ffff:ffff:ffff+2":         "ff05::ffff:ffff:ffff:ffff EXCLUDE{}; ff05:0:0:1:: EXCLUDE{}",
	} {
		if got := format(plan(t, text).All()); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestSinceYieldsOnlyTheDifferenceWithLeavesFirst(t *testing.T) {
	old, next := plan(t, "ff05::2+3 ::a,ff05::7 ::a,ff05::8"), plan(t, "ff05::1+3 ::a,ff05::7 ::b,ff05::8")
	if got, want := format(next.Since(old)), "ff05::4 INCLUDE{}; ff05::1 EXCLUDE{}; ff05::8 INCLUDE{::b}"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestFilesAreReadAsPeopleSaveThem(t *testing.T) {
	const text = "# Télé\n\n  ::A , [FF3E::1]  # news\n\t\nff05::1+2"
	for name, encode := range map[string]func(string) string{
		"plain":             func(s string) string { return s },
		"CRLF":              func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") + "\r\n" },
		"CR":                func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"Latin-1":           func(s string) string { return strings.ReplaceAll(s, "é", "\xe9") },
		"byte-order mark":   func(s string) string { return "\ufeff" + s },
		"UTF-16LE":          func(s string) string { return inUTF16("\ufeff"+s, binary.LittleEndian) },
		"UTF-16BE":          func(s string) string { return inUTF16("\ufeff"+s, binary.BigEndian) },
		"UTF-16LE, no mark": func(s string) string { return inUTF16(s, binary.LittleEndian) },
		"UTF-16BE, no mark": func(s string) string { return inUTF16(s, binary.BigEndian) },
	} {
		read := func(text string) ([]Join, error) {
			path := filepath.Join(t.TempDir(), "joins.txt")
			if err := os.WriteFile(path, []byte(encode(text)), 0o600); err != nil {
				t.Fatal(err)
			}
			return ReadFile(path)
		}
		list, err := read(text)
		if got := format(NewPlan(list).All()); err != nil || got != "ff05::1 EXCLUDE{}; ff05::2 EXCLUDE{}; ff3e::1 INCLUDE{::a}" {
			t.Errorf("%s: %s, error %v", name, got, err)
		}
		if list, err := read(text + "\n239.1.1.1"); list != nil || err == nil || !strings.Contains(err.Error(), "joins.txt:6: group 239.1.1.1") {
			t.Errorf("%s with a bad line: %v, error %v", name, list, err)
		}
	}
}
