package cli

import (
	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/demo"
)

func newDemo() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show source-specific multicast at work, with no set-up",
		Long: `Builds a Linux bridge, a tapmld host on a TAP port and two senders in a private
network namespace. The host joins one source, adds the other, drops the first
and leaves. Each step prints the MLD messages and what arrived.

It changes nothing on the machine. Where it can get no TAP, it plays the same
story in memory. It exits with 1 if any count is wrong.`,
		Args: noArgs,
	}
	inMemory := cmd.Flags().Bool("in-memory", false, "use an in-memory link even where a TAP can be had")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return failed(demo.Run(cmd.Context(), cmd.OutOrStdout(), *inMemory))
	}
	return cmd
}
