package cli

import (
	"io"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestHelpShowsEachFlagOnceEvenWithNoHeading(t *testing.T) {
	for _, cmd := range NewRoot(io.Discard, io.Discard).Commands() {
		cmd.Flags().Bool("brand-new", false, "no heading names it")
		help := cmd.UsageString()
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if n := strings.Count(help, "\n      --"+flag.Name+" "); n != 1 && !flag.Hidden || n != 0 && flag.Hidden {
				t.Errorf("the help of %s shows --%s %d times", cmd.Name(), flag.Name, n)
			}
		})
	}
}

func TestHelpStartsWithTheFewFlagsThatANewcomerNeeds(t *testing.T) {
	for command, want := range map[string]string{"run": "--interface NAME", "proxy": "--upstream LINK"} {
		_, help, _ := run(command, "--help")
		_, rest, _ := strings.Cut(help, "\nStart here:\n")
		first, _, _ := strings.Cut(rest, "\n\n")
		if !strings.Contains(first, want) || strings.Count(first, "\n") > 5 || !strings.Contains(rest, "\nLimits:\n") {
			t.Errorf("the help of %s is:\n%s", command, help)
		}
	}
}

func TestTheHelpsExampleOfAConfigLineIsValid(t *testing.T) {
	for command, link := range map[string]string{"run": "hub=127.0.0.1", "proxy": "peers=127.0.0.1\nallow=127.0.0.2"} {
		_, help, _ := run(command, "--help")
		_, rest, _ := strings.Cut(help, "one on each line, as in ")
		example, _, _ := strings.Cut(rest, "\n")
		if status, _, stderr := run(command, "--check", "--config", configFile(t, link+"\n"+example)); status != 0 || example == "" {
			t.Errorf("%q for %s: %s", example, command, stderr)
		}
	}
}
