package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/host"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/tapdev"
)

const (
	defaultPort = 5001
	fileBatch   = 10 * time.Millisecond
)

type runFlags struct {
	config              host.Config
	service             serviceFlags
	link                linkFlags
	addresses, channels []string
}

func newRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run (--interface NAME | --tap NAME [--bridge BRIDGE] | --hub ADDR[:PORT]) [--join CHANNEL]...",
		Short: "Receive channels on an interface, on a TAP device or from a hub",
		Long: `Runs a host that joins channels and receives them. With --interface it shares an
existing interface with the machine, and changes nothing there. With --tap it
creates the device, or attaches to one that exists and leaves it in place. With
--hub it is a peer of "tapmld proxy --peers", and needs only a UDP socket. Its
control socket appears once it is ready.

` + channelHelp + `

SIGINT and SIGTERM send the leaves and exit. SIGHUP reopens the output files, and
reads the joins of --config and of the join files again.`,
		Example: `  tapmld run --interface eth0 --join 'rtp://[2001:db8::a]@[ff3e::1234]:5004' --output - | mpv -
  tapmld run --interface eth0 --join-file channels.m3u --output-dir recordings
  tapmld run --tap tap0 --bridge br0 --addr 2001:db8::2/64 --join ff05::1:0+1000
  tapmld run --hub 10.0.0.1 --join 2001:db8::a@ff3e::1234 --output channel.ts
  tapmld run --interface eth0 --querier --query-interval 30`,
		Args:              noArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	return configurable(cmd, func() *runFlags { return new(runFlags) }, func(first loaded[*runFlags], l *loader[*runFlags]) error {
		f := first.flags
		return f.service.run(cmd, func(c service.Config) error {
			f.config.Config, f.config.Reread = c, rereadRun(first, l)
			return host.Run(cmd.Context(), f.config)
		})
	})
}

func (f *runFlags) register(cmd *cobra.Command) {
	flags, c := cmd.Flags(), &f.config
	flags.SortFlags = false
	f.link.register(cmd)
	flags.BoolVar(&c.Wait, "wait", false, "wait for the device, or for the address of --local, to appear")
	flags.StringArrayVar(&f.addresses, "addr", nil, "add the address `ADDR/LEN`; a link-local one replaces the generated one")
	flags.BoolVar(&c.Host.SkipDAD, "skip-dad", false, "use the addresses without duplicate address detection")
	flags.StringArrayVar(&f.channels, "join", nil, "join `CHANNEL`; joins of one group add up")
	flags.StringArrayVar(&c.JoinFiles, "join-file", nil, "join the channels in `FILE`: a list, CSV, M3U, PLS, XSPF or SDP; - is standard input")
	flags.BoolVar(&c.SkipUnusable, "skip-unusable", false, "skip the entries of a join file that are no IPv6 multicast channel, such as IPv4 and http:// ones")
	flags.Var((*portsFlag)(&c.Ports), "port", "receive the channels that name no port on each UDP `PORT` (default 5001)")
	flags.StringVar(&c.Output, "output", "", "write the payloads received to `FILE`, or - for standard output")
	flags.StringVar(&c.OutputDir, "output-dir", "", "append the payloads to a file for each group and port in `DIR`")
	flags.Var(batchFlag{(*durationFlag)(&c.Batch)}, "batch", "let datagrams wait for up to `TIME`, to write many at once (default 10ms to regular files, else 0)")
	flags.Var((*intFlag)(&c.MaxJoins), "max-joins", "hold `N` joins in all, one for each group, source and port (default 2097152)")
	f.service.register(cmd)
}

// resolve checks the flags, and completes f.config from them.
func (f *runFlags) resolve(cmd *cobra.Command) (err error) {
	c := &f.config
	if c.Link, err = f.link.resolve(cmd.Flags()); err != nil {
		return err
	}
	if c.Wait && f.link.peer.hub == "" {
		c.Link = c.Link.Existing()
	}
	c.JoinFiles = slices.DeleteFunc(c.JoinFiles, func(path string) bool { return path == "" })
	written := append(f.service.files(), namedFile{"output", c.Output}, namedFile{"output-dir", c.OutputDir})
	if err := cmp.Or(checkPositive(cmd.Flags()), checkDistinct(c.JoinFiles, written...)); err != nil {
		return err
	}
	if c.OutputDir == traffic.Standard {
		return errors.New("--output-dir needs a directory; for standard output, use --output -")
	}
	if c.Host.Addresses, err = parseEach("--addr", f.addresses, func(text string) (netip.Prefix, error) { return parseAddress(text, c.Link.Name) }); err != nil {
		return err
	}
	if c.Channels, err = parseEach("--join", f.channels, func(text string) (joins.Channel, error) {
		channel, err := joins.Parse(text)
		return channel, cmp.Or(err, joins.CheckZone(channel.Zone, c.Link.Name))
	}); err != nil {
		return err
	}
	if len(c.Ports) == 0 {
		c.Ports = []uint16{defaultPort}
	}
	c.OutputIsTerminal = isTerminal(c.Output, cmd.OutOrStdout())
	// A capture's times would be those of the batches.
	if !cmd.Flags().Changed("batch") && f.service.config.PCAP == "" && onlyRegularFiles(c.Output, c.OutputDir, cmd.OutOrStdout()) {
		c.Batch = fileBatch
	}
	c.MaxFlows, c.Stdin = f.service.maxFlows, cmd.InOrStdin()
	c.Host.MLD, c.Router, err = f.service.protocol.resolve()
	return cmp.Or(err, f.service.resolve(cmd))
}

func (f *runFlags) check(ctx context.Context) error {
	f.config.Config = f.service.config
	return host.Check(ctx, f.config)
}

// linkFlags chooses the link of run.
type linkFlags struct {
	tap, bridge, iface, mac string
	peer                    peerFlags
	tunnel                  tunnelFlags
}

func (f *linkFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.iface, "interface", "", "share the existing interface `NAME`; this needs CAP_NET_RAW")
	flags.StringVar(&f.tap, "tap", "", "use the TAP device `NAME`; making one needs CAP_NET_ADMIN")
	flags.StringVar(&f.bridge, "bridge", "", "attach the TAP device to `BRIDGE`")
	flags.StringVar(&f.mac, "mac", "", "the host's `MAC` address (default: the interface's, or one made from the TAP's)")
	f.peer.register(flags)
	f.tunnel.register(flags)
}

func (f *linkFlags) resolve(flags *pflag.FlagSet) (service.EndpointSpec, error) {
	if f.peer.hub != "" {
		if f.tap+f.iface+f.bridge+f.mac != "" {
			return service.EndpointSpec{}, errors.New("--hub uses no device, so it takes no --tap, --interface, --bridge or --mac")
		}
		spec, _, err := f.peer.resolve(f.tunnel)
		return spec, err
	}
	if err := checkUnused(flags, "hub", "local", "vni", "vxlan-mtu", "asymmetric-routes"); err != nil {
		return service.EndpointSpec{}, err
	}
	if err := cmp.Or(checkMeant("tap", f.tap), checkMeant("interface", f.iface)); err != nil {
		return service.EndpointSpec{}, err
	}
	mac, err := parseMAC(f.mac)
	switch options := (tapdev.Options{MAC: mac, Bridge: f.bridge}); {
	case err != nil:
		return service.EndpointSpec{}, fmt.Errorf("--mac: %w", err)
	case f.tap != "" && f.iface != "":
		return service.EndpointSpec{}, errors.New("give --interface or --tap, not both")
	case f.tap != "":
		return service.TAP(f.tap, options), nil
	case f.bridge != "":
		return service.EndpointSpec{}, errors.New("--bridge attaches a TAP device, so it needs --tap; to share the bridge itself, give it to --interface")
	case f.iface != "":
		return service.Interface(f.iface, options), nil
	}
	return service.EndpointSpec{}, errors.New("name the device with --tap or --interface, such as --interface eth0, or a hub with --hub")
}
