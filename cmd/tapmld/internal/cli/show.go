package cli

import (
	"context"
	"encoding/json"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/report"
)

func newShow() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show [GROUP]",
		Short: "Tell whether the streams are all right, and if not, why",
		Long: `Prints the link, the querier, the joined groups and each flow that arrives, with
its rate and its RTP losses. If a joined channel is silent, it ends with the
likeliest cause. GROUP picks one group, and may be written as any channel.

For a proxy, it prints what each link wants and gets, each flow, and what
was dropped and why.`,
		Example: `  tapmld show
  tapmld show ff3e::1234
  tapmld show --json | jq .flows`,
		Args: func(cmd *cobra.Command, args []string) error { return noArgs(cmd, args[min(1, len(args)):]) },
	}
	var options report.Options
	cmd.Flags().BoolVar(&options.All, "all", false, "print IPv6's own groups too, and long tables whole")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object, with nothing hidden or cut")
	call := remote(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			channel, err := joins.Parse(args[0])
			if err != nil {
				return err
			}
			options.Only = &channel
		}
		return call(func(ctx context.Context, client *control.Client) error {
			status, err := client.Status(ctx)
			if err == nil && options.Only != nil && status.Proxy == nil {
				err = joins.CheckZone(options.Only.Zone, status.TAP)
			}
			switch {
			case err != nil:
				return err
			case !*asJSON:
				return report.Write(cmd.OutOrStdout(), status, options)
			case options.Only != nil:
				status = report.Narrow(status, *options.Only)
			}
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			encoder.SetEscapeHTML(false)
			return encoder.Encode(status)
		})
	}
	return cmd
}
