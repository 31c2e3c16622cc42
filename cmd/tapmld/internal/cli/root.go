// Package cli is the command line: flags, help, printing and exit status. The
// work itself is done by the packages beside it.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/report"
)

// Main runs the command that args name, and returns the exit status: 0, 1 for a
// failure, or 2 for wrong usage.
func Main(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := NewRoot(stdout, stderr)
	root.SetIn(stdin)
	root.SetArgs(append([]string{}, args...)) // Given nil, cobra would read os.Args.
	cmd, err := root.ExecuteContextC(context.WithValue(ctx, commandLine{}, args))
	switch {
	case err == nil:
		return 0
	case errors.As(err, new(failure)):
		fmt.Fprintf(stderr, "tapmld: %s\n", report.OneLine(err.Error()))
		return 1
	default:
		fmt.Fprintf(stderr, "tapmld: %s (see %s --help)\n", report.OneLine(err.Error()), cmd.CommandPath())
		return 2
	}
}

// failure marks an error that came while doing what was asked. Any other is a
// mistake in the asking.
type failure struct{ error }

func failed(err error) error {
	if err == nil {
		return nil
	}
	return failure{err}
}

// NewRoot returns the tree of commands.
func NewRoot(stdout, stderr io.Writer) *cobra.Command {
	root := &cobra.Command{
		Use:   "tapmld",
		Short: "An IPv6 multicast listener, querier and proxy (MLDv2)",
		Long: `tapmld runs an IPv6 host on a network interface or a TAP device. It joins multicast
groups with source filters, tells the link by MLDv2, and can be the link's querier.
As a proxy, it forwards multicast between links, and to the peers of a VPN.

"run" and "proxy" start an instance. listen, leave, show, watch and send talk to it.`,
		Example: `  tapmld demo
  sudo tapmld run --interface eth0 --join 'rtp://[2001:db8::a]@[ff3e::1234]:5004' --output - | mpv -
  sudo tapmld show`,
		Version:                    version(),
		SilenceErrors:              true,
		SilenceUsage:               true,
		SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if like := cmd.SuggestionsFor(args[0]); len(like) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %s?", args[0], like[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	root.SetVersionTemplate("tapmld {{.Version}}\n")
	root.SetUsageFunc(printUsage)
	root.AddCommand(newDemo(), newRun(), newProxy(), newListen(), newLeave(), newShow(), newWatch(), newSend(), newVersion())
	root.SetOut(stdout)
	root.SetErr(stderr)

	// Cobra's own command takes an unknown shell for a request for help.
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Args, completion.RunE = root.Args, root.RunE
	}
	return root
}

// remote gives a command the --control flag, and returns a function that runs f
// against that instance.
func remote(cmd *cobra.Command) func(f func(context.Context, *control.Client) error) error {
	path := cmd.Flags().String("control", "", "the instance's control socket at `PATH` (default: the one instance that is running)")
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	return func(f func(context.Context, *control.Client) error) error {
		client, err := control.NewClient(*path)
		if err != nil {
			return failed(err)
		}
		return failed(f(cmd.Context(), client))
	}
}

func noArgs(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected argument %q", args[0])
	}
	return nil
}

func oneChannel(_ *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("give one group or channel, such as ff3e::1234, not %d arguments", len(args))
	}
	return nil
}

const channelHelp = `A CHANNEL is GROUP, SOURCE,GROUP or SOURCE@GROUP; [GROUP]:PORT gives it a port, and
+COUNT makes it a range. It may also be a udp:// or rtp:// URL, as VLC or ffmpeg
writes it.`
