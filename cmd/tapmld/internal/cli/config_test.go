package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func configFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "conf")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func blankProxy() *proxyFlags { return new(proxyFlags) }

func blankRun() *runFlags { return new(runFlags) }

// load returns what a command would start with.
func load[F instanceFlags](t *testing.T, blank func() F, args ...string) (first loaded[F], l *loader[F]) {
	t.Helper()
	cmd := configurable(new(cobra.Command), blank, func(f loaded[F], from *loader[F]) error {
		first, l = f, from
		return nil
	})
	cmd.SetArgs(args)
	must(t, cmd.ExecuteContext(context.WithValue(context.Background(), commandLine{}, args)))
	return first, l
}

func describeUses(uses []use) (texts []string) {
	for _, u := range uses {
		if u.flag != "config" {
			texts = append(texts, fmt.Sprint(u.line, " ", u.flag, " ", u.value))
		}
	}
	return texts
}

func TestTheStoredProxyFileReadsTheSameHoweverItIsSaved(t *testing.T) {
	stored, err := os.ReadFile("testdata/proxy.conf")
	must(t, err)
	windows := strings.ReplaceAll(string(stored), "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	must(t, err)
	want := []string{
		"3 upstream wan0", "4 downstream lan0", "5 downstream lan#1", "6 downstream lan#2", "7 peers 10.0.0.1:4790", "8 allow 10.0.0.0/24, 10.0.1.7",
		"10 fast-leave true", "11 always-forward lan0", "12 skip-dad false", "13 max-groups 8", "14 max-groups peers=2",
		"15 static lan0=2001:db8::a@ff3e::1234", "16 allow-channel udp://[ff05::7]:1234?block=2001:db8::b", "17 min-scope site",
		"18 query-interval 30", `19 pcap C:\captures\Küche #1.pcapng`,
	}
	for name, text := range map[string]string{
		"as it is":          string(stored),
		"Notepad":           "\ufeff" + strings.TrimSpace(windows),
		"PowerShell":        utf16,
		"DOS":               windows + "\x1a",
		"a legacy comment":  strings.Replace(windows, "a comment", "K\xfcche", 1),
		"a web page's copy": strings.NewReplacer("\n", "\u00a0\u200b\n", `"lan#1"`, "“lan#1”", "   #", "\u00a0#").Replace(string(stored)),
	} {
		first, _ := load(t, blankProxy, "--config", configFile(t, text))
		if diff := cmp.Diff(want, describeUses(first.uses)); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

func TestTheCommandLineAddsToListsAndOtherwiseWins(t *testing.T) {
	host, _ := load(t, blankRun, strings.Fields("--port 9 --config testdata/run.conf --interface eth1 --join ff05::8 --querier=false")...)
	c := host.flags.config
	got := fmt.Sprintf("%s %v %d %v %q %v %v", c.Link.Name, c.Ports, len(c.Channels), c.JoinFiles, c.OutputDir, c.Router, host.flags.service.repeated())
	if want := `eth1 [5004 1234 9] 3 [/etc/tapmld/joins] "/var/lib/tapmld/my recordings" <nil> []`; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}

	proxy, _ := load(t, blankProxy, strings.Fields("--upstream wan1 --downstream lan3 --max-groups 5 --fast-leave=false --always-forward=lan3 --config testdata/proxy.conf")...)
	var links []string
	for _, d := range proxy.flags.config.Devices {
		links = append(links, fmt.Sprint(d.Name, " ", d.Proxy.MaxGroups, d.Proxy.Router.ExplicitTracking, d.Proxy.AlwaysForward))
	}
	if diff := cmp.Diff([]string{"wan1 0 false false", "lan0 5 false true", "lan#1 5 false false", "lan#2 5 false false", "lan3 5 false true"}, links); diff != "" {
		t.Error(diff)
	}
}

func TestABadFileNamesItsLine(t *testing.T) {
	const links = "upstream=up0|downstream=x0|downstream=y0|"
	for text, want := range map[string]string{
		links + "dwonstream=z0":                                    `:4: there is no flag "dwonstream"`,
		links + "=z0":                                              `:4: there is no flag ""`,
		links + "--downstream=z0":                                  `:4: "--downstream" is not a flag's name; write downstream=VALUE`,
		links + "downstream z0":                                    ":4: \"downstream z0\" is not a flag's name; write downstream=VALUE",
		links + "fast_leave":                                       "write fast-leave, on a line of its own",
		links + "downstream # =z0":                                 ":4: downstream needs a value",
		links + `pcap="open`:                                       ":4: the value starts with a quote",
		links + "pcap=K\xfcche":                                    "save the file as UTF-8",
		links + "config=other":                                     ":4: --config can only be on the command line",
		links + "robustness=2|robustness=x|vni=1":                  ":5: invalid argument",
		links + "robustness=0|skip-dad":                            ":4: --robustness must be above zero",
		links + "downstream=x0|downstream=z0":                      `:4: the link "x0" is given twice`,
		links + "log-level=loud|skip-dad":                          ":4: --log-level",
		links + "query-interval=5|skip-dad":                        ":4: ",
		links + "reflect=ff02::fb|reflect=ff02::1|reflect=ff02::c": ":5: ",
		links + "peers=10.0.0.1|skip-dad":                          ":4: a hub hears only",
		"static=ff05::1|static=bad|static=worse|" + links:          ":2: --static",
		"max-groups=z0=1|" + links + "static=bad":                  `:1: --max-groups: "z0" is not one of the links`,
		"# nothing":  "tapmld: name a link",
		"PK\x03\x04": "not text",
		links + strings.Repeat("# a comment|", maxConfigSize/12+10): "over 4 MiB",
	} {
		status, stdout, stderr := run("proxy", "--check", "--config", configFile(t, strings.ReplaceAll(text, "|", "\n")))
		if status != 2 || stdout != "" || !strings.Contains(stderr, want) || strings.Count(stderr, "\n") != 1 {
			t.Errorf("%.100q: status %d, output %q, error %q; want %q", text, status, stdout, stderr, want)
		}
	}
}

func TestCheckStartsNothing(t *testing.T) {
	dir := t.TempDir()
	path := configFile(t, "hub=127.0.0.1\njoin=ff05::7\noutput="+filepath.Join(dir, "output"))
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{[]string{"--config", path}, 0, path + " is valid.\n"},
		{[]string{"--config", path, "--join", "bad"}, 2, "tapmld: --join"},
		{[]string{"--config", path, "--join", "ff05::1+4000000000"}, 1, "--max-groups"},
		{[]string{"--config", path, "--join-file", configFile(t, "ff05::1\nbad")}, 1, "conf:2: "},
		{[]string{"--config", path, "--join-file", path + "x"}, 1, "read the join file"},
		{[]string{"--config", path, "--join-file", "-"}, 0, "is valid"},
		{[]string{"--config", path, "--pcap", path}, 2, "each needs its own file"},
		{[]string{"--config", dir, "--config", path}, 2, "one --config at most"},
		{[]string{"--config", path + "x"}, 1, path + "x"},
		{[]string{"--config", dir}, 1, dir},
		{nil, 2, "no effect without --config"},
	} {
		if status, stdout, stderr := run(append([]string{"run", "--check"}, c.args...)...); status != c.status || !strings.Contains(stdout+stderr, c.want) {
			t.Errorf("%v: status %d, output %q, error %q; want %q", c.args, status, stdout, stderr, c.want)
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "output")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the output: %v", err)
	}
}
