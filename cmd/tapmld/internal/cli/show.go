package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

func newShow() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show",
		Short: "Print the groups, the traffic, the querier and the counters",
		Example: `  tapmld show
  tapmld show --json | jq .groups`,
		Args: noArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	call := remote(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return call(func(ctx context.Context, client *control.Client) error {
			status, err := client.Status(ctx)
			if err != nil {
				return err
			}
			if !*asJSON {
				return printStatus(cmd.OutOrStdout(), status)
			}
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			encoder.SetEscapeHTML(false)
			return encoder.Encode(status)
		})
	}
	return cmd
}

func printStatus(out io.Writer, s control.Status) error {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	printSummary(w, s)
	table(w, "GROUP\tMODE\tSOURCES", s.Groups, func(g control.Group) string {
		return fmt.Sprintf("%v\t%s\t%s", g.Group, g.Mode, list(g.Sources))
	})
	table(w, "SOCKET\tDATAGRAMS\tBYTES", s.Sockets, func(s control.Socket) string {
		return fmt.Sprintf("%s\t%d\t%d", s.Name, s.Received, s.Bytes)
	})
	table(w, "ARRIVED FOR\tFROM\tPACKETS\tBYTES\tIDLE\tWANTED", s.Flows, func(f control.Flow) string {
		return fmt.Sprintf("%v\t%v\t%d\t%d\t%v\t%s", f.Group, f.Source, f.Packets, f.Bytes, f.Idle, yesNo(f.Wanted))
	})
	if len(s.Flows) == 0 {
		fmt.Fprintln(w, "\nNo multicast datagram has arrived.")
	}
	if s.Router != nil {
		printRouter(w, s.Router)
	}
	nonZero := slices.DeleteFunc(slices.Sorted(maps.Keys(s.Counters)), func(name string) bool { return s.Counters[name] == 0 })
	table(w, "COUNTER\tVALUE", nonZero, func(name string) string { return fmt.Sprintf("%s\t%d", name, s.Counters[name]) })
	if err := w.Flush(); err != nil {
		return err
	}
	_, err := io.WriteString(out, text.String())
	return err
}

func printSummary(w io.Writer, s control.Status) {
	fmt.Fprintf(w, "Link:\t%s, MAC %s, MTU %d, UDP port %d\n", s.TAP, s.MAC, s.MTU, s.Port)
	fmt.Fprintf(w, "Addresses:\t%s\n", list(s.Addresses))
	if s.FallbackLeft > 0 {
		fmt.Fprintf(w, "Version:\t%s for %v more, after an MLDv1 Query; the link cannot filter by source\n", s.Compatibility, s.FallbackLeft)
	} else {
		fmt.Fprintf(w, "Version:\t%s\n", s.Compatibility)
	}
	if q := s.LastQuery; q != nil {
		fmt.Fprintf(w, "Querier:\t%v, %s, heard %v ago\n", q.Source, q.Version, q.Age)
	} else {
		fmt.Fprintln(w, "Querier:\tnone heard")
	}
	if q := s.LastDroppedQuery; q != nil {
		fmt.Fprintf(w, "Rejected:\ta Query from %v, %v ago, reason %s\n", q.Source, q.Age, q.Reason)
	}
	if r := s.Router; r != nil {
		role := r.Role
		if r.QuerierAddress != nil {
			role += ", the querier is " + r.QuerierAddress.String()
		}
		fmt.Fprintf(w, "Router:\t%s; robustness %d, query interval %v\n", role, r.Robustness, r.QueryInterval)
	}
}

func printRouter(w io.Writer, r *control.Router) {
	var hosts []string
	table(w, "LINK WANTS\tMODE\tVERSION\tLEFT\tLAST REPORTER\tSOURCES", r.Groups, func(g control.RouterGroup) string {
		for _, h := range g.Hosts {
			hosts = append(hosts, fmt.Sprintf("%v\t%v\t%s\t%s", h.Host, g.Group.Group, h.Mode, list(h.Sources)))
		}
		return fmt.Sprintf("%v\t%s\t%s\t%v\t%v\t%s", g.Group.Group, g.Mode, g.Compatibility, g.Left, g.LastReporter, list(g.Sources))
	})
	table(w, "HOST\tGROUP\tMODE\tSOURCES", hosts, func(row string) string { return row })
}

// table prints nothing if there are no rows.
func table[T any](w io.Writer, heading string, rows []T, format func(T) string) {
	if len(rows) > 0 {
		fmt.Fprintf(w, "\n%s\n", heading)
	}
	for _, row := range rows {
		fmt.Fprintln(w, format(row))
	}
}

func list[T fmt.Stringer](items []T) string {
	if len(items) == 0 {
		return "-"
	}
	return strings.Join(control.Map(items, T.String), " ")
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}
