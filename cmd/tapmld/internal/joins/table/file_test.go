package table

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"unicode"
	"unicode/utf16"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/lines"
)

var rules = joins.Rules{Link: "tap0", Ports: []uint16{5001}}

func planOf(r joins.Rules, file string) (joins.Plan, error) {
	list := joins.NewList(r)
	if err := Read(list, "joins", strings.NewReader(file), Options{}); err != nil {
		return nil, err
	}
	return list.Plan()
}

// format leaves out the port if it is the plain 5001.
func format(groups iter.Seq2[netip.Addr, joins.Wants]) string {
	var parts []string
	for group, wants := range groups {
		text := group.String()
		for _, w := range wants {
			if w.Port.RTP {
				text += " rtp"
			}
			if w.Port != (joins.Port{Number: 5001}) {
				text += fmt.Sprint(" ", w.Port.Number)
			}
			text += " " + w.Filter.String()
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, "; ")
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func inUTF32(text string) string {
	var b []byte
	for _, r := range text {
		b = binary.LittleEndian.AppendUint32(b, uint32(r))
	}
	return string(b)
}

func TestFilesAreReadAsPeopleSaveThem(t *testing.T) {
	const want = "ff05::1 EXCLUDE{}; ff05::2 EXCLUDE{}; ff3e::1 INCLUDE{::a}"
	for _, text := range []string{
		"# Télé\n\n  ::A , [FF3E::1]  # news\n\t\nff05::1+2",
		"#EXTM3U\n#EXTINF:-1 group-title=\"a,b\",Télé\nudp://[::a]@[ff3e::1]:5001\n#EXTINF:-1,\nudp://@[ff05::1]+2",
		"Télé\nname;source;group;count\n\"Télé\n1\";::a;ff3e::1;\n;;ff05::1;2",
	} {
		for name, encode := range map[string]func(string) string{
			"plain":             func(s string) string { return s },
			"CRLF":              func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") + "\r\n" },
			"CR":                func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
			"CRCRLF":            func(s string) string { return strings.ReplaceAll(s, "\n", "\r\r\n") },
			"Latin-1":           func(s string) string { return strings.ReplaceAll(s, "é", "\xe9") },
			"byte-order mark":   func(s string) string { return "\ufeff" + s },
			"UTF-16LE":          func(s string) string { return inUTF16("\ufeff"+s, binary.LittleEndian) },
			"UTF-16BE":          func(s string) string { return inUTF16("\ufeff"+s, binary.BigEndian) },
			"UTF-16LE, no mark": func(s string) string { return inUTF16(s, binary.LittleEndian) },
			"UTF-16BE, no mark": func(s string) string { return inUTF16(s, binary.BigEndian) },
			"UTF-32":            func(s string) string { return inUTF32("\ufeff" + s) },
		} {
			if p, err := planOf(rules, encode(text)); err != nil || format(p.All()) != want {
				t.Errorf("%.12q in %s: %s, error %v", text, name, format(p.All()), err)
			}
			bad := iotest.OneByteReader(strings.NewReader(encode(text + "\n239.1.1.1")))
			if err := Read(joins.NewList(rules), "joins", bad, Options{}); err == nil || !strings.Contains(err.Error(), "joins:6: group 239.1.1.1") {
				t.Errorf("%.12q in %s with a bad line: error %v", text, name, err)
			}
		}
	}
}

func TestTablesAreRead(t *testing.T) {
	const want = "ff05::1 5006 EXCLUDE{}; ff3e::1 5004 INCLUDE{2001:db8::a}"
	for _, file := range []string{
		"S G 5004\nH 5006",
		"S\tG\t5004\n\tH\t5006\t",
		"S;G;5004\n*;H;5006",
		"S, G, 5004 # news, 2\n, H, 5006",
		"S,G,５００４\n,H,5006",
		"G S 5004 news\nH 5006 sport #2",
		"1,News #1,S,G,5004\n2,Sport,,H,5006",
		`"S","G","5004"` + "\n" + `"","H","5006"`,
		"Our channels\nNews,S@[G]:5004\nSport,udp://@[H]:5006",
		"sep=;\nSource;Group;Port\nS;G;5.004\n;;\nany;H;5006,0",
		"Channel list,,\nExported 2026-01-02 12:30:45 from https://tv.example,,\n\nPort,Group,Source\n5004,G,S\n\"5,006\",H,-",
		"No,Channel,Group,Multicast address,UDP Port,Source IP,Source port,Encoder,Bitrate\n101,\"News, \"\"live\"\"\",TV,G,5004,S,4000,2001:db8::99,8000\n102,5\" Sport,TV,H,5006,,,192.0.2.1,4000",
		"#,Port,SourceAddress,GroupAddress\n1,5004,S,G\n2,5006,,H",
		"source group port\n------ ----- ----\nS G 5004\n       H 5006",
		"| Source | Group | Port |\n|---|---|---|\n| S | G | 5004 |\n| | H | 5006 |",
		"name,url\nNews,\"udp://[G]:5004?sources=S\"\nname,group,port\nSport,H,5006",
		"source,group,port\n=\"S\",'G,\u200b5004\u00a0\n,“H”,5006\n\x1a",
		"URL\nudp://[S]@[G]:5004\n\"udp://@[H]:5006\"",
	} {
		file = regexp.MustCompile(`\b[SGH]\b`).ReplaceAllStringFunc(file, func(letter string) string {
			return map[string]string{"S": "2001:db8::a", "G": "ff3e::1", "H": "ff05::1"}[letter]
		})
		if p, err := planOf(rules, file); err != nil || format(p.All()) != want {
			t.Errorf("%q: %s, error %v", file, format(p.All()), err)
		}
	}
	for file, want := range map[string]string{
		"group,sources,mode,protocol\nff05::1,\"::a, ::b\",exclude,RTP": "ff05::1 rtp 5001 EXCLUDE{::a, ::b}",
		"block,group\n::a,ff05::1":                                      "ff05::1 EXCLUDE{::a}",
		"ff05::1 exclude ::a ::b":                                       "ff05::1 EXCLUDE{::a, ::b}",
		"rtp ::a ff05::1 5004":                                          "ff05::1 rtp 5004 INCLUDE{::a}",
		"name,source,group,port\n":                                      "",
	} {
		if p, err := planOf(rules, file); err != nil || format(p.All()) != want {
			t.Errorf("%q: %s, error %v", file, format(p.All()), err)
		}
	}
}

func TestWhatCouldBeMisreadIsRefusedWithItsCause(t *testing.T) {
	for file, want := range map[string]string{
		"ff3e:1234\nff05::1":                      `joins:1: group "ff3e:1234" is not`,
		"::a ff3e::12g4\n::a ff05::1":             `joins:1: group "ff3e::12g4" is not`,
		"News\nff05::1":                           "start a title or a comment with #",
		"just words":                              "joins:1:",
		"2001:db8:a ff3e::1":                      `source "2001:db8:a" is not`,
		"tv.example ff3e::1":                      `source "tv.example" is not`,
		"ff3e::1,101":                             `cannot tell whether "101" is the port`,
		"5004,ff3e::1":                            `cannot tell whether "5004" is the port`,
		"ff3e::1,5004,8000":                       `cannot tell whether "8000" is the port`,
		"ff3e::1,1.5E+04":                         `port "1.5E+04" is not`,
		"::a,ff3e::1,5004\n::a,ff3e::2,#REF!":     `joins:2: one column holds both "5004" and "#REF!"`,
		"camera;ff3e::1\n::a;ff3e::2":             `joins:2: one column holds both`,
		"ff3e::1 70000":                           "from 1 to 65535",
		"::a ::b ff3e::1":                         "more than a source and a group",
		"ff3e::1 ff3e::2":                         "two groups",
		"group,encoder\nff3e::1,::a":              `joins:2: the column "encoder" holds the unicast address`,
		"group,port,port\n":                       "mean the same",
		"url,port\nudp://@[ff3e::1]:1,2":          "two ports",
		"name,group,port\nNews, live,ff3e::1,1":   "has 4 cells, and the header 3",
		"name,group,port\nNews,,5004":             "joins:2: the row has no group",
		"name,group\n\"News,ff3e::1\nb,ff3e::2\n": "joins:2: a quotation mark opens a cell",
		"#EXTM3U\nhttp://tv.example/1.m3u8":       "joins:2: \"http://tv.example/1.m3u8\" is not a multicast stream",
		"ff02::fb%eth9":                           "is not this link, tap0",
		"PK\x03\x04":                              "export it as CSV",
		strings.Repeat("f", 2*lines.MaxLength):    "joins:1: the line is over 1 MiB long",
	} {
		if p, err := planOf(rules, file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: %s, error %v; want %q", file, format(p.All()), err, want)
		}
	}
}

func TestARowThatLooksLikeACommentDrawsANote(t *testing.T) {
	var notes []string
	err := Read(joins.NewList(rules), "joins", strings.NewReader("name,group\n#1 Hits,ff05::1\n# Old,ff05::2\n\"#2\",ff05::3"), Options{Note: func(note string) { notes = append(notes, note) }})
	if err != nil || len(notes) != 1 || !strings.HasPrefix(notes[0], "joins:2: the row starts with #") {
		t.Errorf("notes %q, error %v", notes, err)
	}
}

func TestFilesMeanWhatTheyMeantInTheFirstRelease(t *testing.T) {
	data, err := os.ReadFile("testdata/first-release.txt")
	if err != nil {
		t.Fatal(err)
	}
	cases := strings.Split(strings.TrimSpace(string(data)), "\n\n")[1:]
	if len(cases) == 0 {
		t.Fatal("there are no cases")
	}
	for _, c := range cases {
		quoted, want, _ := strings.Cut(c, "\n")
		file, err := strconv.Unquote(quoted)
		if err != nil {
			t.Fatal(err)
		}
		if p, err := planOf(rules, file); err != nil || format(p.All()) != want {
			t.Errorf("%s: got %s, error %v; want %s", quoted, format(p.All()), err, want)
		}
	}
}

// endless yields one line after another, and counts them.
type endless struct {
	line  func(n int) string
	lines int
	rest  string
}

func (e *endless) Read(p []byte) (int, error) {
	if e.rest == "" {
		e.lines++
		e.rest = e.line(e.lines)
	}
	n := copy(p, e.rest)
	e.rest = e.rest[n:]
	return n, nil
}

func TestAnEndlessFileIsRefusedSoonAfterItPassesALimit(t *testing.T) {
	small := joins.Rules{Ports: []uint16{1}, MaxJoins: 50_000}
	in := &endless{line: func(n int) string { return fmt.Sprintf("2001:db8::%x:%x,ff3e::1\n", n>>16, n&0xffff) }}
	if err := Read(joins.NewList(small), "joins", in, Options{}); err == nil || !strings.Contains(err.Error(), "--max-joins") || in.lines > 2*small.MaxJoins {
		t.Errorf("error %v after %d lines", err, in.lines)
	}
	if _, err := io.Copy(io.Discard, &boundedReader{in, 1000}); !errors.Is(err, errTooLarge) {
		t.Errorf("error %v past the bound on size", err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add("title\nname;source;group;port\n\"a\nb\";::a;ff3e::1;5004\n::b rtp://[ff05::1]:9+2?block=::c # c\n")
	f.Add(plsSample)
	f.Add(xspfSample)
	f.Add(sdpSample)
	f.Fuzz(func(t *testing.T, file string) {
		p, err := planOf(joins.Rules{Ports: []uint16{1}, MaxJoins: 1000}, file)
		if err != nil && strings.ContainsFunc(err.Error(), unicode.IsControl) {
			t.Errorf("the error %q has a control character", err)
		}
		for group, wants := range p.All() {
			if !group.IsMulticast() || len(wants) == 0 {
				t.Errorf("%v is joined as %v", group, wants)
			}
		}
	})
}
