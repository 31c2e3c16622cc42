package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/report"
)

func newWatch() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Print MLD messages and changes of state as they happen",
		Long: `Prints a line for each MLD message that the instance sends, receives or drops,
and for each change of state, until it is interrupted or the instance stops.`,
		Example: `  tapmld watch
  tapmld watch --json | jq 'select(.kind == "dropped")'`,
		Args: noArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line")
	call := remote(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		show := func(ev control.Event) error { return printEvent(cmd.OutOrStdout(), ev) }
		if *asJSON {
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetEscapeHTML(false)
			show = func(ev control.Event) error { return encoder.Encode(ev) }
		}
		return call(func(ctx context.Context, client *control.Client) error {
			return client.Watch(ctx, func() { cmd.PrintErrln("watching; press Ctrl-C to stop") }, show)
		})
	}
	return cmd
}

func printEvent(w io.Writer, ev control.Event) error {
	at := ev.Time.Local().Format("15:04:05.000")
	if ev.Missed > 0 {
		if _, err := fmt.Fprintf(w, "%s missed %d events\n", at, ev.Missed); err != nil {
			return err
		}
	}
	if ev.Link != "" {
		at += " " + report.OneLine(ev.Link) + ":"
	}
	_, err := fmt.Fprintln(w, at, ev.Text)
	return err
}
