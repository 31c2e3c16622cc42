package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// heading stands over some flags in a command's help. A name that the command
// lacks is passed over, and a flag goes under the first heading that names it.
type heading struct{ title, flags string }

var serviceHeadings = []heading{
	{"Operating", "config check batch control metrics pcap log-level log-format"},
	{"MLD", "mld-version robustness unsolicited-report-interval query-interval query-response-interval always-send-done strict-ssm ssm-range"},
	{"Querier", `querier router-version startup-query-interval startup-query-count startup-response-interval
		last-listener-query-interval last-listener-query-count explicit-tracking
		router-max-groups router-max-sources router-max-sources-total router-max-tracked`},
	{"Limits", "max-memory max-joins max-groups max-sources max-flows max-queried-sources max-queried-sources-total max-answer-rate"},
}

// headings has the commands whose flags are too many for one list.
var headings = map[string][]heading{
	"run": slices.Concat([]heading{
		{"Start here", "interface join join-file output help"},
		{"Channels and recording", "port skip-unusable output-dir"},
		{"Links", "tap bridge mac addr skip-dad wait"},
		{"As the peer of a hub", "hub local vni vxlan-mtu asymmetric-routes"},
	}, serviceHeadings),
	"proxy": slices.Concat([]heading{
		{"Start here", "upstream downstream config help"},
		{"Links", "serve-local as-interface wait bridge mac addr skip-dad advertisement-interval"},
		{"In a VPN", "peers allow max-peers no-search hub local vni vxlan-mtu asymmetric-routes"},
		{"What is forwarded", "allow-channel deny-channel max-groups static fast-leave always-forward min-scope ssm-map reflect reflect-upstream"},
	}, serviceHeadings),
}

// Section is a heading of the help, with its flags.
type Section struct {
	Title string
	Flags *pflag.FlagSet
}

// Sections returns each flag of cmd that is not hidden, once. Those that no heading
// names come last.
func Sections(cmd *cobra.Command) []Section {
	var sections []Section
	placed := map[*pflag.Flag]bool{}
	add := func(title string, names []string) {
		s := Section{title, pflag.NewFlagSet(title, pflag.ContinueOnError)}
		s.Flags.SortFlags = false
		for _, name := range names {
			if flag := cmd.Flags().Lookup(name); flag != nil && !flag.Hidden && !placed[flag] {
				placed[flag] = true
				s.Flags.AddFlag(flag)
			}
		}
		if s.Flags.HasFlags() {
			sections = append(sections, s)
		}
	}
	rest := "Flags"
	for _, h := range headings[cmd.Name()] {
		add(h.title, strings.Fields(h.flags))
		rest = "Other flags"
	}
	var all []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { all = append(all, flag.Name) })
	add(rest, all)
	return sections
}

// printUsage is the part of a command's help that follows its description.
func printUsage(cmd *cobra.Command) error {
	var text strings.Builder
	fmt.Fprintf(&text, "Usage:\n  %s\n", Synopsis(cmd))
	if cmd.HasExample() {
		fmt.Fprintf(&text, "\nExamples:\n%s\n", cmd.Example)
	}
	if cmd.HasAvailableSubCommands() {
		text.WriteString("\nAvailable Commands:\n")
		for _, sub := range cmd.Commands() {
			if !sub.Hidden {
				fmt.Fprintf(&text, "  %-*s %s\n", sub.NamePadding(), sub.Name(), sub.Short)
			}
		}
	}
	for _, s := range Sections(cmd) {
		fmt.Fprintf(&text, "\n%s:\n%s", s.Title, s.Flags.FlagUsages())
	}
	if cmd.HasAvailableSubCommands() {
		fmt.Fprintf(&text, "\nUse \"%s COMMAND --help\" for more about a command.\n", cmd.CommandPath())
	}
	_, err := io.WriteString(cmd.OutOrStderr(), text.String())
	return err
}

// Synopsis is the one line that shows how cmd is called.
func Synopsis(cmd *cobra.Command) string {
	if cmd.HasAvailableSubCommands() {
		return cmd.CommandPath() + " COMMAND [flags]"
	}
	return cmd.UseLine()
}
