package table

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

func namesOf(t *testing.T, file string) joins.Names {
	t.Helper()
	list := joins.NewList(rules)
	if err := Read(list, "joins", strings.NewReader(file), Options{}); err != nil {
		t.Fatalf("%.80q: %v", file, err)
	}
	return list.Names()
}

func TestChannelsKeepTheirNames(t *testing.T) {
	titled := func(title string) string { return "#EXTINF:-1," + title + "\nff05::7" }
	for file, want := range map[string]string{
		"#EXTM3U\n#EXTINF:-1 group-title=\"a,b\",News, #1\n#EXTVLCOPT:x\nudp://@[ff05::7]:1234": "News, #1",

		"#EXTINF:-1,News\nff05::6\nff05::7":       "",
		"#EXTINF:-1,News\nff05::6+2":              "News",
		"Category,Name,Group\nSport,24,ff05::7":   "24",
		"No,Channel,Group,Mode\n1,Télé,ff05::7,x": "Télé",
		"Group,Protocol\nff05::7,rtp":             "",
		"3;News 24;ff05::7;5004;rtp":              "News 24",
		"News 24 ff05::7 5004":                    "News 24",

		titled("a\x1b]0;b\a\u009b2J"):               "a]0;b2J",
		titled(" a\t\tb\u2028c\u202e\u2066\u200fd"): "a b cd",
		titled("\x1b"):                       "",
		titled("T\xe9l\xe9"):                 "T\ufffdl\ufffd",
		titled(strings.Repeat("é", 60)):      strings.Repeat("é", 60),
		titled(strings.Repeat("é", 100_000)): strings.Repeat("é", 57) + "...",
	} {
		got := ""
		for _, name := range namesOf(t, file)[netip.MustParseAddr("ff05::7")] {
			got += name.Text
		}
		if got != want {
			t.Errorf("%.80q: got %.80q, want %q", file, got, want)
		}
	}
}

func TestNamesAreBounded(t *testing.T) {
	if names := namesOf(t, "#EXTINF:-1,a\nff05::1:0+100000"); len(names) != 1<<16 {
		t.Errorf("%d groups have a name", len(names))
	}
	var file strings.Builder
	for letter := 'Ā'; letter < 'Ā'+100; letter++ {
		file.WriteString("#EXTINF:-1," + string(letter) + "\nff05::7\n")
	}
	if names := namesOf(t, file.String())[netip.MustParseAddr("ff05::7")]; len(names) != 64 {
		t.Errorf("one group has %d names", len(names))
	}
}
