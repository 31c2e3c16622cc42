package cli

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func run(args ...string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	status = Main(context.Background(), args, strings.NewReader(""), &out, &errs)
	return status, out.String(), errs.String()
}

func TestWrongUsageIsOneLineAndStatus2(t *testing.T) {
	// No device can have this name, so no mistake in a test can open one.
	const run0 = "run --tap no/such "
	const proxy0 = "proxy --upstream no/up --downstream no/such "
	for line, want := range map[string]string{
		"proxy --upstream no/up":                                                 "name a link to forward to",
		proxy0 + "--upstream no/other":                                           "one --upstream at most",
		proxy0 + "--downstream no/up":                                            "given twice",
		proxy0 + "--downstream no/a,no/b":                                        "looks like a list",
		proxy0 + "--fast-leave no/such":                                          "as in --fast-leave=LINK",
		proxy0 + "--allow ff3e::/96":                                             "use --allow-channel",
		proxy0 + "--hub 127.0.0.1":                                               "takes no --upstream",
		proxy0 + "--local 127.0.0.2":                                             "use --serve-local",
		proxy0 + "--reflect-upstream":                                            "no effect without --reflect",
		proxy0 + "--serve-local=no/local":                                        "--serve-local: ",
		proxy0 + "--as-interface eth9":                                           "not one of the links",
		proxy0 + "--as-interface no/up --bridge no/up=br0":                       "given to --as-interface",
		proxy0 + "--advertisement-interval 3":                                    "from 4 to 180",
		"proxy --hub 127.0.0.1 --downstream no/such --mac hub=02:00:00:00:00:01": "not for hub",
		"proxy --downstream no/such --reflect ff02::fb --reflect-upstream":       "no effect without --upstream",
		proxy0 + "--vni 2":                                                       "no effect without --peers",
		proxy0 + "--allow-channel eth9=ff3e::1":                                  "not one of the links",
		proxy0 + "--allow-channel ff3e::/200":                                    "between 8 and 128",
		proxy0 + "--allow-channel ff3e::+2/96":                                   "both a count and a prefix length",
		proxy0 + "--allow-channel 239.0.0.0/8":                                   "is an IPv4 address",
		proxy0 + "--deny-channel udp://[ff05::1]?block=::a":                      "cannot be spared",
		proxy0 + "--max-groups 0":                                                "from 1 up",
		proxy0 + "--static no/up=ff05::1":                                        "is the upstream one",
		proxy0 + "--static ff02::fb":                                             "not given to --reflect",
		proxy0 + "--static ff05::1+70000":                                        "at most 65536 groups",
		proxy0 + "--static ff3e::1 --strict-ssm":                                 "only be joined by source",
		proxy0 + "--ssm-map ff3e::/96":                                           "names no source",
		proxy0 + "--reflect ff02::1":                                             "cannot reflect",
		proxy0 + "--reflect fe80::1@ff02::fb":                                    "name just a group",
		proxy0 + "--min-scope link":                                              "needs --reflect",
		proxy0 + "--addr 2001:db8::1/64":                                         "--addr LINK=2001:db8::1/64",
		proxy0 + "--bridge br0":                                                  "--bridge LINK=br0",
		proxy0 + "--peers 127.0.0.1":                                             "only the peers that --allow names",
		proxy0 + "--peers 127.0.0.1:70000":                                       "from 1 to 65535",
		proxy0 + "--peers 127.0.0.1 --allow fd00::/64":                           "different IP versions",
		proxy0 + "--peers 127.0.0.1 --allow 127.0.0.1":                           "the hub itself",
		proxy0 + "--peers 127.0.0.1 --allow 127.0.0.2 --vni 16777216":            "between 1 and 16777215",
		run0 + "--hub 127.0.0.1":                                                 "uses no device",
		run0 + "--vni 2":                                                         "no effect without --hub",
		"run --hub :4789":                                                        "no machine's address",
		"run --hub ::1":                                                          "use 127.0.0.1",
		"run --hub 127.0.0.1 --local 127.0.0.1":                                  "another address",
		"shwo":                                                                   "did you mean show?",
		"show ff3e::1 extra":                                                     `unexpected argument "extra"`,
		"show --jsn":                                                             "unknown flag: --jsn",
		"completion fosh":                                                        "fosh",
		"run":                                                                    "name the device with --tap",
		run0:                                                                     "bad device name",
		run0 + "--join 239.1.1.1":                                                "--join: group 239.1.1.1 is an IPv4 address",
		run0 + "--join ff3e::1,2001:db8::a":                                      "swapped",
		run0 + "--addr 2001:db8::1":                                              "such as 2001:db8::1/64",
		run0 + "--addr 192.0.2.1/24":                                             "is an IPv4 address",
		run0 + "--addr ff02::1/64":                                               "join it with --join",
		run0 + "--addr 2001:db8::1/200":                                          "between 0 and 128",
		run0 + "--mac 01:00:00:00:00:01":                                         "not a unicast MAC",
		run0 + "--port 0":                                                        "--port must be above zero",
		run0 + "--robustness 0":                                                  "--robustness must be above zero",
		run0 + "--querier --query-interval 5s":                                   "query response interval 10s must be shorter than query interval 5s",
		run0 + "--explicit-tracking":                                             "no effect without --querier",
		run0 + "--ssm-range ff05::/16":                                           "no effect without strict SSM",
		run0 + "--mld-version 3":                                                 "use one of [auto 1 2]",
		run0 + "--metrics nowhere":                                               "neither a port nor HOST:PORT",
		run0 + "--log-level loud":                                                "not debug, info, warn or error",
		run0 + "--log-format xml":                                                "not text or json",
		run0 + "--join-file j --output ./j":                                      "each needs its own file",
		"listen":                                                                 "give one group",
		"listen ::a,ff3e::1 --include ::b":                                       "names its sources already",
		"show 2001:db8::1":                                                       "is a unicast address",
		"send ff3e::1+300000":                                                    "at most 262144 groups",
		"send ff3e::1 --count many":                                              "give a whole number",
		"run --bridge br0":                                                       "needs --tap",
		run0 + "--interface no/such":                                             "not both",
		run0 + "--port 70000":                                                    "give a port from 1 to 65535",
		run0 + "--query-interval soon":                                           "give a number of seconds",
		run0 + "--query-interval 0":                                              "must be above zero",
		run0 + "--join nonsense":                                                 "write a channel as",
		run0 + "--join ff02::fb%eth9":                                            "is not this link",
		run0 + "--output - --pcap -":                                             "each needs its own file",
		run0 + "--output udp://127.0.0.1:1234":                                   "--output - | ffmpeg",
		run0 + "--output-dir HTTP://tv.example/":                                 "is a URL",
		proxy0 + "--pcap tcp://127.0.0.1:1234":                                   "is a URL",
		run0 + "--join-file https://tv.example/a.m3u":                            "curl URL |",
		run0 + "--output-dir -":                                                  "use --output -",
		run0 + "--join-file - --join-file -":                                     "only once",
		"listen 2001:db8::1":                                                     "is a unicast address",
		"listen ff3e::1 --include ff05::1":                                       "is a multicast address",
		"listen 2001:db8::a --include ff3e::1":                                   "swapped",
		"listen ff3e::1 --exclude 192.0.2.1":                                     "is an IPv4 address",
		"listen ff3e::1 --include ,":                                             "use tapmld leave",
		"listen ff3e::1 --include ::1 --exclude ::2":                             "not both",
		"leave ff3e::1 --socket \x1b[2J":                                         "printable text",
		"leave 239.1.1.1":                                                        "is an IPv4 address",
		"send 2001:db8::1":                                                       "is a unicast address",
		"send ff3e::1 --size 70000":                                              "at most 65527 bytes",
		"send ff3e::1 --hop-limit 0":                                             "between 1 and 255",
	} {
		status, stdout, stderr := run(strings.Fields(line)...)
		if status != 2 || stdout != "" || !strings.Contains(stderr, want) || strings.Count(stderr, "\n") != 1 || strings.Contains(stderr, "\x1b") {
			t.Errorf("%q: status %d, output %.40q, error %q; want %q", line, status, stdout, stderr, want)
		}
	}
}

func TestAFailureIsStatus1(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing")
	for _, args := range [][]string{{"show", "--control", missing}, {"run", "--tap", "no/such", "--join-file", missing}} {
		if status, _, stderr := run(args...); status != 1 || !strings.Contains(stderr, missing) {
			t.Errorf("%v: status %d, error %q", args, status, stderr)
		}
	}
}

func TestHelpVersionAndCompletion(t *testing.T) {
	for line, want := range map[string]string{
		"":                            "Available Commands",
		"run --help":                  "--join CHANNEL",
		"version":                     "gVisor",
		"--version":                   "gVisor",
		"completion bash":             "__start_tapmld",
		"__complete run --log-level=": "debug",
	} {
		if status, stdout, _ := run(strings.Fields(line)...); status != 0 || !strings.Contains(stdout, want) {
			t.Errorf("%q: status %d, output %.200q; want %q", line, status, stdout, want)
		}
	}
}

func TestEveryLibraryOptionHasAFlag(t *testing.T) {
	var f protocolFlags
	flags := new(cobra.Command).Flags()
	f.register(flags)
	values := map[string]string{"int": "3", "duration": "3s", "bool": "true", "version": "2", "stringArray": "ff05::/16"}
	flags.VisitAll(func(flag *pflag.Flag) {
		if err := flags.Set(flag.Name, values[flag.Value.Type()]); err != nil {
			t.Fatal(err)
		}
	})
	f.listener.QueryInterval *= 2
	listener, router, err := f.resolve()
	if err != nil {
		t.Fatal(err)
	}
	for _, options := range []reflect.Value{reflect.ValueOf(listener), reflect.ValueOf(listener.Limits), reflect.ValueOf(*router), reflect.ValueOf(router.Limits)} {
		for i := range options.NumField() {
			if name := options.Type().Field(i).Name; options.Field(i).IsZero() && name != "Logger" {
				t.Errorf("no flag sets %v.%s", options.Type(), name)
			}
		}
	}
}

func TestABarePortMeansLoopback(t *testing.T) {
	for text, want := range map[string]string{"9100": "127.0.0.1:9100", ":9100": "127.0.0.1:9100", "[::]:9100": "[::]:9100", "": ""} {
		if got, err := parseMetricsAddress(text); got != want || err != nil {
			t.Errorf("%q: got %q (%v), want %q", text, got, err, want)
		}
	}
}

func TestValuesAreReadAsPeopleTypeThem(t *testing.T) {
	cmd, f := new(cobra.Command), new(runFlags)
	f.register(cmd)
	err := cmd.ParseFlags(strings.Fields(`--tap tap0 --port 05001 --port 5002,5001 --port 0x138b --max-groups 010 --query-interval 125
		--query-response-interval 0.5 --unsolicited-report-interval 2m --mld-version v2 --querier --router-version MLDv1
		--join ff02::fb%tap0 --addr fe80::2%tap0/64 --join-file a --join-file b --join-file a --output x --output y`))
	if err := errors.Join(err, f.resolve(cmd)); err != nil {
		t.Fatal(err)
	}
	c, mld := f.config, f.config.Host.MLD
	got := fmt.Sprint(c.Ports, mld.Limits.MaxGroups, mld.QueryInterval, mld.QueryResponseInterval, mld.UnsolicitedReportInterval,
		mld.Version, c.Router.Version, c.Channels[0].Group, c.Host.Addresses, c.JoinFiles, f.service.repeated())
	if want := "[5001 5002 5003] 10 2m5s 500ms 2m0s MLDv2 MLDv1 ff02::fb [fe80::2/64] [a b a] [output]"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
