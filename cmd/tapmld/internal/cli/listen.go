package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/host"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
)

func newListen() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "listen CHANNEL [--include S1,S2 | --exclude S1,S2]",
		Short: "Join a channel, or change its source filter",
		Long: `Replaces a socket's filter for the group, on the channel's port or else on each
of the instance's. With no source, the socket takes any. A socket is opened on
first use, and the link is told what all sockets want together.

` + channelHelp,
		Example: `  tapmld listen ff05::1:3
  tapmld listen 'rtp://[2001:db8::a]@[ff3e::1234]:5004'
  tapmld listen ff3e::1234 --include 2001:db8::a,2001:db8::b
  tapmld listen ff05::1:3 --exclude 2001:db8::bad --socket second`,
		Args: oneChannel,
	}
	include := cmd.Flags().StringArray("include", nil, "take only these `SOURCES`")
	exclude := cmd.Flags().StringArray("exclude", nil, "take all but these `SOURCES`")
	ask := filterSetter(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		switch {
		case *include != nil && *exclude != nil:
			return errors.New("give --include or --exclude, not both")
		case *include != nil && len(joins.SplitList(*include...)) == 0:
			return errors.New("--include lists no source; to take none, use tapmld leave")
		}
		c, err := joins.ParseWithSources(args[0], joins.SplitList(*include...), joins.SplitList(*exclude...))
		if err != nil {
			return err
		}
		return ask(listenRequest(c))
	}
	return cmd
}

func newLeave() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "leave CHANNEL",
		Short: "Leave a channel",
		Long: `Drops a socket's filter for the group, on the channel's port or else on every
port. If the channel names sources, only those are dropped. Other sockets keep
their filters.

` + channelHelp,
		Example: `  tapmld leave ff3e::1234
  tapmld leave 2001:db8::a@ff3e::1234
  tapmld leave ff05::1:3 --socket second`,
		Args: oneChannel,
	}
	ask := filterSetter(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		c, err := joins.Parse(args[0])
		if err != nil {
			return err
		}
		request := listenRequest(c)
		if request.Filter = control.NewFilter(mldproto.Include()); c.Filter.Mode == mldproto.ModeInclude {
			request.Only = c.Filter.Sources
		}
		return ask(request)
	}
	return cmd
}

func listenRequest(c joins.Channel) control.Listen {
	request := control.Listen{Group: control.NewGroup(mldproto.Membership{Group: c.Group, Filter: c.Filter}), Port: c.Port, RTP: c.RTP, Zone: c.Zone}
	if c.Count > 1 {
		request.Count = c.Count
	}
	return request
}

// filterSetter gives cmd the flags that name a socket, and returns a function
// that makes a request of that socket.
func filterSetter(cmd *cobra.Command) func(control.Listen) error {
	socket := cmd.Flags().String("socket", host.DefaultSocket, "the socket's `NAME`")
	call := remote(cmd)
	return func(request control.Listen) error {
		if err := host.CheckSocketName(*socket); err != nil {
			return err
		}
		request.Socket = *socket
		return call(func(ctx context.Context, client *control.Client) error {
			answer, err := client.Listen(ctx, request)
			if answer.Warning != "" {
				cmd.PrintErrln("tapmld: warning:", answer.Warning)
			}
			return err
		})
	}
}
