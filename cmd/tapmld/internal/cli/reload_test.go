package cli

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/proxy"
)

func TestAReloadOfAProxyRefusesByNameWhatNeedsARestart(t *testing.T) {
	const links = "upstream=up0 downstream=x0 peers=10.0.0.1 allow=10.0.0.0/24 query-interval=30 "
	inLines := func(text string) string { return strings.ReplaceAll(text, " ", "\n") }
	path := configFile(t, inLines(links))
	reread := rereadProxy(load(t, blankProxy, "--config", path, "--robustness", "3"))
	for _, step := range []struct{ text, want string }{
		{links + "strict-ssm", ":6: a change of --strict-ssm needs a restart"},
		{links + "max-memory=100", "--max-memory needs a restart"},
		{links + "addr=fe80::1/64", "--addr for x0 needs a restart"},
		{links + "addr=peers=fe80::1/64", "--addr for peers needs a restart"},
		{links + "allow=10.0.1.1,10.0.1.2 max-peers=1", "more than --max-peers"},
		{"upstream=up0 downstream=x0 query-interval=30", "--peers needs a restart"},
		{strings.Replace(links, "query-interval=30", "", 1), "conf: a change of --query-interval needs a restart"},
		{strings.Replace(links, "upstream", "downstream", 1), "moving up0 between"},
		{strings.Replace(links, "=30", "=0.5m", 1) + "vni=1 robustness=4", "<nil>"},
		{links + "downstream=y0 mac=y0=02:00:00:00:00:01", "<nil>"},
		{links + "downstream=y0", "--mac for y0 needs a restart"},
		{links, "<nil>"},
	} {
		must(t, os.WriteFile(path, []byte(inLines(step.text)), 0o600))
		applied := false
		err := reread(func(proxy.Config) error {
			applied = true
			return nil
		})
		if !strings.Contains(fmt.Sprint(err), step.want) || applied != (err == nil) {
			t.Errorf("%s: applied %t, error %v; want %q", step.text, applied, err, step.want)
		}
	}
}

func TestOnlyARegularFileIsReadAgain(t *testing.T) {
	if rereadProxy(load(t, blankProxy, "--config", os.DevNull, "--downstream", "x0")) != nil {
		t.Error("a device would be read again")
	}
	path := configFile(t, "interface=x0")
	reread := rereadRun(load(t, blankRun, "--config", path))
	must(t, os.Remove(path))
	must(t, os.Mkdir(path, 0o700))
	if _, err := reread(); !strings.Contains(fmt.Sprint(err), "no longer a regular file") {
		t.Errorf("got %v", err)
	}
}

func TestEachLiveFlagExists(t *testing.T) {
	if unknown := slices.DeleteFunc(slices.Clone(liveInProxy), func(name string) bool { return newProxy().Flag(name) != nil }); len(unknown) > 0 {
		t.Errorf("a proxy has no flags %v", unknown)
	}
}
