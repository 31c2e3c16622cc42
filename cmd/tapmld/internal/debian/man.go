package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/cli"
)

// Cobra's own man pages go through Markdown, which takes the help's brackets and
// stars for markup, and they have no headings among the flags.

var escapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`, "\n.", "\n\\&.")

// roff keeps text as it is, so that an example can be pasted into a shell.
func roff(text string) string { return escapes.Replace("\n" + text)[1:] }

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

// manPage is the help of cmd, in the macros of man(7).
func manPage(cmd *cobra.Command, version string) string {
	var page strings.Builder
	section := func(title, body string) { fmt.Fprintf(&page, ".SH %s\n%s\n", title, body) }
	fmt.Fprintf(&page, ".TH %s 1 \"\" \"tapmld %s\"\n.nh\n.ad l\n", roff(strings.ToUpper(pageName(cmd))), roff(version))
	section("NAME", roff(pageName(cmd)+" - "+cmd.Short))
	section("SYNOPSIS", roff(cli.Synopsis(cmd)))
	if cmd.Long != "" {
		section("DESCRIPTION", strings.ReplaceAll(roff(strings.TrimSpace(cmd.Long)), "\n\n", "\n.PP\n"))
	}
	if cmd.HasSubCommands() {
		page.WriteString(".SH COMMANDS\n")
		for _, sub := range cmd.Commands() {
			if cmd.HasParent() {
				fmt.Fprintf(&page, ".TP\n.B %s\n%s\n", roff(sub.Name()), roff(sub.Short))
			} else {
				fmt.Fprintf(&page, ".TP\n.BR %s (1)\n%s\n", roff(pageName(sub)), roff(sub.Short))
			}
		}
	}
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	page.WriteString(".SH OPTIONS\n")
	sections := cli.Sections(cmd)
	for _, s := range sections {
		if len(sections) > 1 {
			fmt.Fprintf(&page, ".SS %s\n", roff(s.Title))
		}
		s.Flags.VisitAll(func(flag *pflag.Flag) { page.WriteString(flagEntry(flag)) })
	}
	if cmd.HasExample() {
		page.WriteString(".SH EXAMPLES\n")
		for _, line := range strings.Split(cmd.Example, "\n") {
			fmt.Fprintf(&page, ".HP 4\n%s\n", roff(strings.TrimSpace(line)))
		}
	}
	if cmd.HasParent() {
		section("SEE ALSO", ".BR tapmld (1)")
	}
	return page.String()
}

// flagEntry has pflag word the flag, and so its default, as in the help.
func flagEntry(flag *pflag.Flag) string {
	alone := pflag.NewFlagSet(flag.Name, pflag.ContinueOnError)
	alone.AddFlag(flag)
	form, usage, _ := strings.Cut(strings.TrimSpace(alone.FlagUsages()), "  ")
	return fmt.Sprintf(".TP\n\\fB%s\\fR\n%s\n", roff(form), roff(strings.TrimSpace(usage)))
}
