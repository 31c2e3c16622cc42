package cli

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/daemon"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
)

func newListen() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "listen GROUP [--include S1,S2 | --exclude S1,S2]",
		Short: "Join a group, or change its source filter",
		Long: `Replaces a socket's filter for the group. With neither flag, the socket takes
any source. A socket is a UDP socket on the instance's --port, opened on first
use; the link is told what all sockets want together.`,
		Example: `  tapmld listen ff05::1:3
  tapmld listen ff3e::1234 --include 2001:db8::a,2001:db8::b
  tapmld listen ff05::1:3 --exclude 2001:db8::bad --socket second`,
		Args: oneGroup,
	}
	include := cmd.Flags().StringArray("include", nil, "take only these `SOURCES`")
	exclude := cmd.Flags().StringArray("exclude", nil, "take all but these `SOURCES`")
	set := filterSetter(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		switch {
		case *include != nil && *exclude != nil:
			return errors.New("give --include or --exclude, not both")
		case *include != nil && len(splitList(*include)) == 0:
			return errors.New("--include lists no source; to take none, use tapmld leave")
		case *include != nil:
			return set(args[0], mldproto.ModeInclude, splitList(*include))
		default:
			return set(args[0], mldproto.ModeExclude, splitList(*exclude))
		}
	}
	return cmd
}

func newLeave() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "leave GROUP",
		Short: "Leave a group",
		Long:  "Drops a socket's filter for the group, if it has one. Other sockets keep theirs.",
		Example: `  tapmld leave ff3e::1234
  tapmld leave ff05::1:3 --socket second`,
		Args: oneGroup,
	}
	set := filterSetter(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error { return set(args[0], mldproto.ModeInclude, nil) }
	return cmd
}

// filterSetter gives cmd the flags that name a socket, and returns a function
// that sets that socket's filter.
func filterSetter(cmd *cobra.Command) func(group string, mode mldproto.Mode, sources []string) error {
	socket := cmd.Flags().String("socket", daemon.DefaultSocket, "the socket's `NAME`")
	call := remote(cmd)
	return func(groupText string, mode mldproto.Mode, sourceTexts []string) error {
		group, sources, err := joins.ParseChannel(groupText, sourceTexts...)
		if err != nil {
			return err
		}
		if err := daemon.CheckSocketName(*socket); err != nil {
			return err
		}
		membership := mldproto.Membership{Group: group, Filter: mldproto.Filter{Mode: mode, Sources: sources}}
		return call(func(ctx context.Context, client *control.Client) error {
			return client.Listen(ctx, control.Listen{Socket: *socket, Group: control.NewGroup(membership)})
		})
	}
}

func splitList(values []string) []string {
	return strings.Fields(strings.ReplaceAll(strings.Join(values, ","), ",", " "))
}
