package cli

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
)

const (
	// maxPayload is the most that a UDP datagram over IPv6 holds.
	maxPayload = 65535 - 8

	// maxTargets bounds the groups times the ports times the sources of one send.
	maxTargets = 1 << 18

	rtpClockRate = 90_000 // as for video
)

type sendFlags struct {
	ports    portsFlag
	hopLimit int
	count    int
	interval time.Duration
	size     int
	message  string
}

// target is where one series of datagrams goes, and what has gone there.
type target struct {
	request control.Send
	sent    int
	last    control.Sent
}

func newSend() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send CHANNEL",
		Short: "Send test datagrams to a channel",
		Long: `Has the instance send numbered lines of text to the channel, and prints the source
address that they left from. A source that the channel names must be one of the
instance's addresses. For an rtp:// channel, each line gets an RTP header. The
instance's own sockets do not get them.

` + channelHelp,
		Example: `  tapmld send ff3e::1234
  tapmld send 'rtp://@[ff3e::1234]:5004'
  tapmld send ff3e::1234 --count 1000 --interval 10ms --size 1316 --hop-limit 8`,
		Args: oneChannel,
	}
	f := sendFlags{count: 10, interval: 100 * time.Millisecond, hopLimit: 1}
	flags := cmd.Flags()
	flags.Var((*intFlag)(&f.count), "count", "send `N` datagrams; 0 to go on until interrupted")
	flags.Var((*durationFlag)(&f.interval), "interval", "the `TIME` between datagrams")
	flags.StringVar(&f.message, "message", "", "send `TEXT` in place of the numbered lines")
	flags.Var((*intFlag)(&f.size), "size", "pad or cut each payload to `BYTES`")
	flags.Var((*intFlag)(&f.hopLimit), "hop-limit", "let datagrams cross `N` links")
	flags.Var(&f.ports, "port", "send to UDP `PORT` if the channel names none (default: the instance's first --port)")
	call := remote(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		channel, err := joins.Parse(args[0])
		if err != nil {
			return err
		}
		if err := f.check(channel); err != nil {
			return err
		}
		targets, err := f.targets(channel)
		if err != nil {
			return err
		}
		return call(func(ctx context.Context, client *control.Client) error {
			err := f.send(ctx, client, targets, channel.RTP)
			for _, t := range targets {
				if t.sent > 0 {
					fmt.Fprintf(cmd.OutOrStdout(), "sent %d from %v to %v\n", t.sent, t.last.Source, netip.AddrPortFrom(t.request.Group, t.last.Port))
				}
			}
			return err
		})
	}
	return cmd
}

func (f *sendFlags) check(c joins.Channel) error {
	room := maxPayload
	if c.RTP {
		room -= traffic.RTPHeaderSize
	}
	switch {
	case f.count < 0 || f.interval < 0:
		return errors.New("--count and --interval cannot be negative")
	case f.size < 0 || f.size > room || f.size == 0 && len(f.message) > room:
		return fmt.Errorf("a payload holds at most %d bytes; give a --size up to that", room)
	case f.hopLimit < 1 || f.hopLimit > 255:
		return fmt.Errorf("--hop-limit %d is not between 1 and 255", f.hopLimit)
	}
	return nil
}

func (f *sendFlags) targets(c joins.Channel) ([]*target, error) {
	ports := f.ports
	if c.Port != 0 || len(ports) == 0 {
		ports = []uint16{c.Port}
	}
	sources := []*netip.Addr{nil}
	if c.Filter.Mode == mldproto.ModeInclude {
		sources = control.Map(c.Filter.Sources, func(a netip.Addr) *netip.Addr { return &a })
	}
	if uint64(c.Count)*uint64(len(ports)*len(sources)) > maxTargets {
		return nil, fmt.Errorf("send takes at most %d groups at a time, where each port and source counts again", maxTargets)
	}
	var targets []*target
	for group := range c.Groups() {
		for _, port := range ports {
			for _, source := range sources {
				targets = append(targets, &target{request: control.Send{Source: source, Group: group, Zone: c.Zone, Port: port, HopLimit: f.hopLimit}})
			}
		}
	}
	return targets, nil
}

func (f *sendFlags) send(ctx context.Context, client *control.Client, targets []*target, inRTP bool) error {
	ssrc, start := rand.Uint32(), time.Now()
	for n, next := 1, start; f.count == 0 || n <= f.count; n, next = n+1, next.Add(f.interval) {
		select {
		case <-ctx.Done():
		case <-time.After(time.Until(next)):
		}
		payload := f.payload(n)
		if inRTP {
			ticks := time.Since(start).Milliseconds() * rtpClockRate / 1000
			payload = slices.Concat(traffic.AppendRTPHeader(nil, uint16(n), uint32(ticks), ssrc), payload)
		}
		for _, t := range targets {
			if ctx.Err() != nil {
				return nil //nolint:nilerr // An interrupt is the usual way to end.
			}
			// An interrupt must not leave it open whether this one went.
			t.request.Payload = payload
			sent, err := client.Send(context.WithoutCancel(ctx), t.request)
			if err != nil {
				return err
			}
			t.sent, t.last = t.sent+1, sent
		}
	}
	return nil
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
