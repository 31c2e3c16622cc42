package table

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// outcome is the plan of a file, then each note after a bar; or else its error.
func outcome(file string, skip bool) string {
	list, notes := joins.NewList(rules), ""
	err := Read(list, "joins", strings.NewReader(file), Options{skip, func(note string) { notes += " | " + note }})
	if err != nil {
		return "refused " + err.Error()
	}
	plan, err := list.Plan()
	if err != nil {
		return "refused " + err.Error()
	}
	return format(plan.All()) + notes
}

// wantOutcomes lets "..." stand for any text within one note.
func wantOutcomes(t *testing.T, skip bool, wants map[string]string) {
	t.Helper()
	for file, want := range wants {
		pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(want), `\.\.\.`, `[^|]*`) + "$"
		if got := outcome(file, skip); !regexp.MustCompile(pattern).MatchString(got) {
			t.Errorf("%.200q:\n got %.400s\nwant %s", file, got, want)
		}
	}
}

func TestAnUnknownColumnIsUsedOrNamedOnce(t *testing.T) {
	const plain, onPort, inRTP = "ff05::7 EXCLUDE{}", "ff05::7 5004 EXCLUDE{}", "ff05::7 rtp 5001 EXCLUDE{}"
	wantOutcomes(t, false, map[string]string{
		"Name,Group,Ports\nA,ff05::7,5004":                  onPort,
		"Name,Group,Puerto\nA,ff05::7,5004":                 onPort,
		"Nombre,Grupo,Puerto\nA,ff05::7,5004":               onPort,
		"Name,Group,Port,Ports,Bitrate\nA,ff05::7,5004,2,9": onPort,
		"Name,URL,Ports\nA,udp://[ff05::7]:5004,2":          onPort,
		"Name,Group,Type\nA,ff05::7,RTP":                    inRTP,
		"No,Name,Group,Type\n101,RTP 1,ff05::7,TV":          plain,
		"Our channels\nA,ff05::7,5004":                      onPort,

		"Name,Group,Θύρα\nA,ff05::7,5004\nB,ff05::7,5006": plain + ` | joins:2: "5004" in the column "Θύρα" is ignored; if it gives the port, name the column port`,
		"Name,Group,Ports\nA,ff05::7,5004-5005":           plain + ` | ..."Ports" is ignored...`,
		"Group,Puerto\nff05::7,#REF!":                     plain + ` | ..."Puerto" is ignored...`,
		"Group,Θύρα\nff05::7,5.004E+03":                   plain + ` | ..."Θύρα" is ignored...`,
		"Group,,\nff05::7,A,554":                          plain + ` | ...column 3 is ignored...`,
		"Name,Group,Tyyppi\nA,ff05::7,RTP/UDP":            plain + ` | ..."Tyyppi" is ignored...protocol`,
		"Group,RTP\nff05::7,yes":                          plain + ` | ..."RTP" is ignored...protocol`,
		"URL,Type\nudp://[ff05::7]:5004,RTP":              onPort + ` | ..."Type" is ignored...protocol`,
		"Group,Quellen\nff05::7,::a ::b":                  plain + ` | ..."Quellen" is ignored...source`,
		"Source,Group,Modus\n::a,ff05::7,exclude":         `ff05::7 INCLUDE{::a} | ..."Modus" is ignored...mode`,

		"Kanal;Gruppe;Bitrate\nA;ff05::7;8000\nB;ff05::7;8000":  `ff05::7 8000 EXCLUDE{} | joins:2: "8000" in the column "Bitrate" is taken as the port...`,
		"Liste;;\nKanal;Gruppe;Bitrate\nNews;;\nA;ff05::7;5004": onPort + ` | ..."Bitrate" is taken as the port...`,
		"Kanal Gruppe Bitrate\nA ff05::7 5004":                  onPort + ` | ..."Bitrate" is taken as the port...`,
		"Gruppe;Gesperrt\nff05::7;::a":                          `ff05::7 INCLUDE{::a} | ..."Gesperrt" is taken as the source...`,
	})
}

func TestCategoryRowsAreSkipped(t *testing.T) {
	const want = "ff05::7 5004 EXCLUDE{} | ...is skipped as a category "
	wantOutcomes(t, false, map[string]string{
		"Name,Group,Port\nNews,,\nA,ff05::7,5004\n\"Sport, live\",,":      "ff05::7 5004 EXCLUDE{} | joins:2: ... (2 in all)",
		"Name;Group;Port\nChannels;;\nA;ff05::7;5004":                     want + "(1 in all)",
		"No\tName\tGroup\tPort\n\tNews\n1\tA\tff05::7\t5004\nSport":       want + "(2 in all)",
		"News,,\nA,ff05::7,5004\nSport,,":                                 want + "(1 in all)",
		"No,Name,Group,Port,Note\n1,\xd0\xc2,,,all day\n2,A,ff05::7,5004": want + "(1 in all)",
		"Name,Group,Note\nURL,,Port\nff05::7,,5004":                       "ff05::7 5004 EXCLUDE{}",
		"Name,Group\nA,nonsense":                                          "refused joins:2: the row has no group...",
		"Name,Group\n,ff057":                                              "refused joins:2: the row has no group...",
		"Name,Group\n,\"#REF!\"":                                          "refused joins:2: the row has no group...",
		"ff05::7\nNews":                                                   "refused joins:2: ...",
	})
}

func TestAHeaderWithinATableIsNoCategory(t *testing.T) {
	const first, kept = "Source;Group\n::a;ff3e::1\n", "; ff3e::1 INCLUDE{::a}"
	wantOutcomes(t, false, map[string]string{
		first + "URL;\nudp://[ff05::2]:5004;":     "ff05::2 5004 EXCLUDE{}" + kept,
		first + ";Port\nff05::2;5004":             "ff05::2 5004 EXCLUDE{}" + kept,
		first + "Exclude;\n::b;ff05::2":           "ff05::2 EXCLUDE{::b}" + kept,
		first + "Group,Exclude\nff05::2,::b":      "ff05::2 EXCLUDE{::b}" + kept,
		first + "Group Exclude\nff05::2 ::b":      "ff05::2 EXCLUDE{::b}" + kept,
		first + "Channel;;\nNews;live;ff05::2":    "ff05::2 EXCLUDE{}" + kept,
		"Name;Group;Port\nMode;;\nA;ff05::7;5004": "ff05::7 5004 EXCLUDE{} | joins:2: ...category (1 in all)",
	})
}

func TestATitleMayLookLikeTheStartOfAnotherFormat(t *testing.T) {
	for _, title := range []string{"[Playlist]", "<playlist>", "<!-- Our channels -->", "v=0"} {
		wantOutcomes(t, false, map[string]string{
			title + "\n\nName,Group,Port\nA,ff05::7,5004":                 "ff05::7 5004 EXCLUDE{}",
			title + "\nOurs\nowner = me\nName,Group,Port\nA,ff05::7,5004": "ff05::7 5004 EXCLUDE{}",
			title + "\n<draft>\n#,Port,Group\n1,5004,ff05::7":             "ff05::7 5004 EXCLUDE{}",
			title + "\nOurs\n\nName,Group\nA,nonsense":                    "refused joins:5: the row has no group...",
			title + "\nE is mc2 = TV,ff05::7,5004":                        "ff05::7 5004 EXCLUDE{}",
			title + "\nA,ff05::7,5004":                                    "ff05::7 5004 EXCLUDE{}",
			title + "\n\nName,Group\nA,nonsense":                          "refused joins:4: the row has no group...",
		})
	}
	wantOutcomes(t, false, map[string]string{
		"<!-- a -->\nNews\nff05::7": "refused ...the XML has no playlist...",
		"<playlist>\n<trackList><track><location>\nudp://[ff05::7]:5004</location></track></trackList></playlist>":                                                "ff05::7 5004 EXCLUDE{}",
		"<playlist>\n<annotation>\nNews, sport, channel\n</annotation><trackList><track><location>udp://[ff05::7]:5004</location></track></trackList></playlist>": "ff05::7 5004 EXCLUDE{}",
		"[playlist]\nX-GNOME-Title=Channel, Group\nX-Note=ff05::7\nFile1=udp://[ff05::7]:5004":                                                                    "ff05::7 5004 EXCLUDE{}",
		"[playlist]" + strings.Repeat("\n", 1<<14) + "A,ff05::7,5004":                                                                                             "refused ...is no line of a PLS playlist...",
	})
}

func TestUnusableEntriesAreSkippedOnlyOnRequest(t *testing.T) {
	const good = "udp://@[ff05::7]:5004"
	for _, bad := range []string{
		"udp://@239.1.1.1:1234", "rtp://192.0.2.1@232.1.1.1:5000?source=x", "239.1.1.1", "udp://[2001:db8::1]:5004",
		"http://tv.example/a.m3u8?a=1,2", "http://relay.example/rtp/[ff05::8]:5004", `C:\Music\a b.mp3`,
	} {
		for file, line := range map[string]int{
			"#EXTM3U\n#EXTINF:-1,Bad\n" + bad + "\n" + good: 3,
			good + "\n" + bad:                                          2,
			"Name;URL\nBad;" + bad + "\n;" + good:                      2,
			"[playlist]\nFile1=" + bad + "\nTitle1=Bad\nFile2=" + good: 2,
			"<playlist><trackList>\n<track><location>" + bad + "</location>\n<title>Bad</title></track><track><location>" + good + "</location></track></trackList></playlist>": 2,
		} {
			wantOutcomes(t, false, map[string]string{file: fmt.Sprintf("refused joins:%d: ...give --skip-unusable", line)})
			wantOutcomes(t, true, map[string]string{file: fmt.Sprintf("ff05::7 5004 EXCLUDE{} | joins:%d: ... (1 in all)", line)})
			list := joins.NewList(rules)
			if err := Read(list, "joins", strings.NewReader(file), Options{SkipUnusable: true}); err != nil || len(list.Names()) > 0 {
				t.Errorf("%q: names %v, error %v", file, list.Names(), err)
			}
		}
	}
	wantOutcomes(t, true, map[string]string{
		strings.Repeat("239.1.1.1\n", 100) + good:      "ff05::7 5004 EXCLUDE{} | joins:1: ... (100 in all)",
		"From https://tv.example\nName,URL\nA," + good: "ff05::7 5004 EXCLUDE{}",
		"udp://@[ff05::7]:70000":                       "refused joins:1: ...65535",
		"A,udp://@[ｆｆ05::7]:5004":                      "ff05::7 5004 EXCLUDE{}",
		"192.0.2.1,ff05::7":                            "refused joins:1: ...IPv6 only",
	})
}

const (
	plsSample = "[Playlist]\n; Télé\nNumberOfEntries=2\nFile1=rtp://[::a]@[ff3e::1]:5004\nTitle1=Télé\nLength1=-1\n\nTitle2=\nfile2 = udp://[ff05::1]:5006?block=::b\nVersion=2"

	xspfSample = `<?xml version="1.0" encoding="ISO-8859-1"?>
<playlist xmlns="http://xspf.org/ns/0/" xmlns:vlc="http://www.videolan.org/vlc/playlist/ns/0/" version="1">
	<title>All</title><location>http://tv.example/all.xspf</location>
	<trackList>
		<track>
			<location>http://tv.example/1</location>
			<location> rtp://%5B::a%5D@%5Bff3e::1%5D:5004 </location>
			<location>udp://[ff05::9]:1</location>
			<title>T&#233;l<![CDATA[é]]></title>
			<extension application="x"><vlc:id>0</vlc:id><title>Other</title></extension>
		</track>
		<!-- <track><location>udp://[ff05::9]:1</location></track> -->
		<track><location>udp://[ff05::1]:5006?ttl=1&amp;a=b&block=::b</location></track>
	</trackList>
</playlist>`

	sdpSample = `SDP:
v=0
o=- 0 0 IN IP6 ::1
s=Télé
c=IN IP6 FF3E::1
t=0 0
a=source-filter: incl IN IP6 * ::a
m=video 5004 RTP/AVP 33
m=video 5006 udp mpeg
c=IN IP6 ff05::1
a=source-filter:excl IN IP6 ff05::1 ::b`
)

func TestPlaylistsAndSDPAreRead(t *testing.T) {
	const want = "ff05::1 5006 EXCLUDE{::b}; ff3e::1 rtp 5004 INCLUDE{::a}"
	for _, file := range []string{plsSample, xspfSample, sdpSample} {
		for _, saved := range []string{file, "\ufeff\r\n" + strings.ReplaceAll(file, "\n", " \r\n"), inUTF16("\ufeff"+file, binary.LittleEndian), file + "\n" + file} {
			wantOutcomes(t, false, map[string]string{saved: want})
			wantOutcomes(t, true, map[string]string{saved: want})
		}
		if names := namesOf(t, file)[netip.MustParseAddr("ff3e::1")]; len(names) != 1 || names[0].Text != "Télé" {
			t.Errorf("%.12q: names %v", file, names)
		}
	}
	wantOutcomes(t, false, map[string]string{
		"[playlist]\nudp://[ff05::1]:1?a=b":                                   "refused joins:2: ...is no line of a PLS playlist...",
		"[playlist]\nFile1=udp://[ff05::1]:0\nTitle1=a":                       "refused joins:2: port ...65535",
		xspfSample[:len(xspfSample)-20]:                                       "refused ...the XML is not valid...",
		"<?xml version=\"1.0\"?>\n<Workbook/>":                                `refused joins:2: the XML is "Workbook", and not an XSPF playlist...`,
		"<playlist>" + strings.Repeat("<a>", 40):                              "refused ...nested over 32 deep",
		"<playlist" + strings.Repeat(strings.Repeat(" a=''", 1000)+"\n", 300): "refused ...over 1 MiB long",
	})
}

func TestSDPGivesEachStreamItsGroupPortAndFilter(t *testing.T) {
	const one, video = "v=0\nc=IN IP6 ff05::1\n", "m=video 5004 RTP/AVP 33\n"
	wantOutcomes(t, false, map[string]string{
		one + "m=audio 5004/2 RTP/AVP 0":                           "ff05::1 rtp 5004 EXCLUDE{} rtp 5006 EXCLUDE{}",
		"v=0\nm=audio 5004/2 udp 0\nc=IN IP6 ff05::1/2":            "ff05::1 5004 EXCLUDE{}; ff05::2 5005 EXCLUDE{}",
		one + "a=source-filter: incl IN IP4 * 192.0.2.1\n" + video: "ff05::1 rtp 5004 EXCLUDE{}",
		one + video + "a=source-filter: incl IN IP6 ff05::2 ::a":   "ff05::1 rtp 5004 EXCLUDE{} | joins:4: the source filter is ignored...",

		"v=0\nc=IN IP6 ff05::1/2\na=source-filter: incl IN * ff05::2 ::a ::b\n" + video: "ff05::1 rtp 5004 EXCLUDE{}; ff05::2 rtp 5004 INCLUDE{::a, ::b}",

		one + "a=source-filter: incl IN IP6 * tv.example\n" + video: `refused joins:3: source "tv.example" is not...`,
		one + "a=source-filter: incl IN IP6 ff05::1\n" + video:      "refused joins:3: write the filter like...",
		"v=0\nc=IN IP4 239.1.1.1/16\n" + video:                      "refused joins:2: ...IPv4...--skip-unusable",
		one + "m=video 0 RTP/AVP 33":                                "refused joins:3: the stream has port 0...",
		one + "m=video 9 TCP/RTP/AVP 33":                            "refused joins:3: the stream is over TCP...",
		one + "m=video 65534/2 RTP/AVP 33":                          "refused joins:3: ...past the last port",
		"v=0\nm=audio 5004/2 udp 0\nc=IN IP6 ff05::1/3":             "refused joins:2: the stream has 3 groups for 2 ports",
		"v=0\n" + video: "refused joins:2: the stream has no address...",
		one:             "refused ...no m= line...",
		one + "ff05::2": "refused joins:3: ...is no line of SDP...",

		one + "m=video 1/4000000000 udp 33":                      "refused joins:3: ...over 1024 streams",
		one + video + strings.Repeat("c=IN IP6 ff05::/600\n", 3): "refused joins:5: ...over 1024 streams",
		one + strings.Repeat(video, 1025):                        "refused ...over 1024 streams",
		one + strings.Repeat("a=recvonly\n", 7000):               "refused ...over 64 KiB long",
	})
	wantOutcomes(t, true, map[string]string{
		one + video + "m=audio 5006 RTP/AVP 0\nc=IN IP4 239.1.1.1/16/2": "ff05::1 rtp 5004 EXCLUDE{} | joins:5: ... (1 in all)",
	})
}

func TestNotesAreBounded(t *testing.T) {
	if got := outcome("name,group\n"+strings.Repeat("#1,ff05::1\n", 100), false); strings.Count(got, " | ") != maxNotes {
		t.Errorf("got %s", got)
	}
	var parser rowParser
	for n := range 100 {
		parser.doubts.add(doubt{column: n})
		parser.guesser.addTitle("title")
	}
	if doubts, titles := len(parser.doubts.all), len(parser.guesser.titles); doubts > maxNotes || titles > maxTitleLines+1 {
		t.Errorf("%d doubts and %d titles are kept", doubts, titles)
	}
}

func TestAnEndlessPipeThatPassesNoLimitIsRefusedSoon(t *testing.T) {
	for _, c := range []struct {
		first, rest string
		most        int
	}{
		{"", "ff05::1\n", 1 << 16},
		{"", "\n", 1 << 17},
		{"", "y\n", 1 << 16},
		{"", "# " + strings.Repeat("x", 12_800) + "\n", 1 << 10},
		{"name,group\n", "Channel %d,ff05::1\n", 1 << 16},
		{"", "http://tv.example/%d\n", 1 << 20},
		{"[playlist]\n", "File%d=ff05::1\n", 1 << 16},
		{"<playlist>\n", "<a/>\n", 1 << 16},
		{"", "v=0\nc=IN IP6 ff05::1\nm=video 1 udp 0\n", 1 << 15},
	} {
		// The lines after the most that may be parsed are only taken in. A parser would refuse them.
		in := &endless{rest: c.first, line: func(n int) string {
			if n > c.most {
				time.Sleep(time.Millisecond)
				return "ff05::1+0\n"
			}
			return strings.Replace(c.rest, "%d", fmt.Sprint(n), 1)
		}}
		t.Run(fmt.Sprintf("%.30q", c.rest), func(t *testing.T) {
			t.Parallel()
			if err := Read(joins.NewList(rules), "joins", in, Options{SkipUnusable: true}); !errors.Is(err, errEndless) {
				t.Errorf("error %v after %d lines", err, in.lines)
			}
		})
	}
}

func TestAPipeThatRepeatsItselfAndEndsIsRead(t *testing.T) {
	for _, filler := range []string{"ff05::1\n", "# a comment\n", "\n"} {
		if got, want := outcome("ff05::1\n"+strings.Repeat(filler, 100_000)+"ff05::7", false), "ff05::1 EXCLUDE{}; ff05::7 EXCLUDE{}"; got != want {
			t.Errorf("%q: got %s", filler, got)
		}
	}
}

func TestLittleIsHeldOfAPipeThatMayNotEnd(t *testing.T) {
	noise := io.LimitReader(rand.New(rand.NewSource(1)), maxHeld+1<<20)
	if _, err := readToEnd(noise); !errors.Is(err, errEndless) {
		t.Errorf("error %v", err)
	}
}

func TestALongFileThatEndsIsRead(t *testing.T) {
	var pipe strings.Builder
	for n := range 70_000 {
		fmt.Fprintf(&pipe, "#EXTINF:-1,\nhttp://tv.example/%d\n", n)
	}
	for n := range 70_000 {
		fmt.Fprintf(&pipe, "#EXTINF:-1,\nff05::%x:%x\n", n>>16, n&0xffff)
	}
	list := joins.NewList(rules)
	if err := Read(list, "joins", strings.NewReader(pipe.String()), Options{SkipUnusable: true}); err != nil || list.Channels() != 70_000 {
		t.Errorf("%d channels from a pipe, error %v", list.Channels(), err)
	}

	path := filepath.Join(t.TempDir(), "joins")
	if err := os.WriteFile(path, []byte(strings.Repeat("\n", 1<<19)+"ff05::1"), 0o600); err != nil {
		t.Fatal(err)
	}
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if err := Read(joins.NewList(rules), "joins", f, Options{}); err != nil {
		t.Errorf("a regular file: %v", err)
	}
}
