package cli

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// maxPayload is the most that a UDP datagram over IPv6 holds.
const maxPayload = 65535 - 8

type sendFlags struct {
	request  control.Send
	count    int
	interval time.Duration
	size     int
	message  string
}

func newSend() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send GROUP",
		Short: "Send test datagrams to a group",
		Long: `Has the instance send numbered lines of text to the group, and prints the source
address that they left from. The instance's own sockets do not get them.`,
		Example: `  tapmld send ff3e::1234
  tapmld send ff3e::1234 --count 1000 --interval 10ms --size 1316 --hop-limit 8`,
		Args: oneGroup,
	}
	var f sendFlags
	flags := cmd.Flags()
	flags.IntVar(&f.count, "count", 10, "send `N` datagrams; 0 to go on until interrupted")
	flags.DurationVar(&f.interval, "interval", 100*time.Millisecond, "the time between datagrams")
	flags.StringVar(&f.message, "message", "", "send `TEXT` in place of the numbered lines")
	flags.IntVar(&f.size, "size", 0, "pad or cut each payload to `BYTES`")
	flags.IntVar(&f.request.HopLimit, "hop-limit", 1, "let datagrams cross `N` links")
	flags.Uint16Var(&f.request.Port, "port", 0, "send to UDP `PORT` (default: the instance's --port)")
	call := remote(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if f.request.Group, err = joins.ParseGroup(args[0]); err != nil {
			return err
		}
		if err := f.check(); err != nil {
			return err
		}
		return call(func(ctx context.Context, client *control.Client) error {
			n, last, err := f.send(ctx, client)
			if n > 0 {
				fmt.Fprintf(cmd.OutOrStdout(), "sent %d from %v to %v\n", n, last.Source, netip.AddrPortFrom(f.request.Group, last.Port))
			}
			return err
		})
	}
	return cmd
}

func (f *sendFlags) check() error {
	switch {
	case f.count < 0 || f.interval < 0:
		return errors.New("--count and --interval cannot be negative")
	case f.size < 0 || f.size > maxPayload || f.size == 0 && len(f.message) > maxPayload:
		return fmt.Errorf("a payload holds at most %d bytes; give a --size up to that", maxPayload)
	case f.request.HopLimit < 1 || f.request.HopLimit > 255:
		return fmt.Errorf("--hop-limit %d is not between 1 and 255", f.request.HopLimit)
	}
	return nil
}

func (f *sendFlags) send(ctx context.Context, client *control.Client) (n int, last control.Sent, err error) {
	for next := time.Now(); f.count == 0 || n < f.count; n, next = n+1, next.Add(f.interval) {
		select {
		case <-ctx.Done():
			return n, last, nil
		case <-time.After(time.Until(next)):
		}
		f.request.Payload = f.payload(n + 1)
		// An interrupt must not leave it open whether this one went.
		sent, err := client.Send(context.WithoutCancel(ctx), f.request)
		if err != nil {
			return n, last, err
		}
		last = sent
	}
	return n, last, nil
}

func (f *sendFlags) payload(number int) []byte {
	text := []byte(f.message)
	if f.message == "" {
		text = fmt.Appendf(nil, "tapmld %d\n", number)
	}
	if f.size == 0 {
		return text
	}
	return append(text, make([]byte, f.size)...)[:f.size]
}
