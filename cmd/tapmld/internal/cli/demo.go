package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/demo"
)

func newDemo() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo [ssm | vpn]",
		Short: "Show multicast at work, with no set-up",
		Long: `Tells one of two stories. It changes nothing on the machine, and exits with 1 if
any count is wrong.

"ssm", the default, builds a Linux bridge, a tapmld host on a TAP port and two
senders in a private network namespace. The host joins one source, adds the other,
drops the first and leaves. Each step prints the MLD messages and what arrived.
Where it can get no TAP, it plays the same story in memory.

"vpn" plays in memory. A hub brings each peer of a VPN its own channels, refuses a
stranger, and forgets a peer that has gone.`,
		ValidArgs: []string{"ssm", "vpn"},
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 1 || len(args) == 1 && !slices.Contains(cmd.ValidArgs, args[0]) {
				return fmt.Errorf("unknown story %q; choose ssm or vpn", strings.Join(args, " "))
			}
			return nil
		},
	}
	inMemory := cmd.Flags().Bool("in-memory", false, "use an in-memory link even where a TAP can be had")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if slices.Contains(args, "vpn") {
			return failed(demo.RunHub(cmd.Context(), cmd.OutOrStdout()))
		}
		return failed(demo.Run(cmd.Context(), cmd.OutOrStdout(), *inMemory))
	}
	return cmd
}
