package cli

import (
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/daemon"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/tapdev"
)

type runFlags struct {
	config              daemon.Config
	protocol            protocolFlags
	mac                 string
	addresses, joins    []string
	logLevel, logFormat string
}

func newRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run --tap NAME",
		Short: "Run a host on a TAP device",
		Long: `Creates the TAP device and brings it up, or attaches to one that exists and leaves
it in place. The host answers pings, reports its groups and receives them on
--port. Its control socket appears once it is ready.

SIGINT and SIGTERM send the leaves and exit. SIGHUP reloads --join-file.`,
		Example: `  tapmld run --tap tap0 --join 2001:db8::a,ff3e::1234
  tapmld run --tap tap0 --join ff3e::1234 --output - | mpv -
  tapmld run --tap tap0 --addr 2001:db8::2/64 --join ff05::1:0+1000
  tapmld run --tap tap0 --querier --query-interval 30s`,
		Args:              noArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	f := new(runFlags)
	f.register(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := f.resolve(cmd); err != nil {
			return err
		}
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		defer signal.Stop(reload)
		signal.Ignore(syscall.SIGPIPE) // A player that quits must not cost the leaves.
		f.config.Reload, f.config.Stdout = reload, cmd.OutOrStdout()

		err := daemon.Run(cmd.Context(), f.config)
		if errors.Is(err, tapdev.ErrBadName) || errors.Is(err, mldproto.ErrBadAddress) {
			return err
		}
		return failed(err)
	}
	return cmd
}

func (f *runFlags) register(cmd *cobra.Command) {
	flags, c := cmd.Flags(), &f.config
	flags.SortFlags = false
	flags.StringVar(&c.TAP, "tap", "", "the TAP device's `NAME`")
	flags.StringVar(&f.mac, "mac", "", "the host's `MAC` address (default: made from the device's)")
	flags.StringArrayVar(&f.addresses, "addr", nil, "add the address `ADDR/LEN`; a link-local one replaces the generated one")
	flags.BoolVar(&c.Host.SkipDAD, "skip-dad", false, "use the addresses without duplicate address detection")
	flags.Uint16Var(&c.Port, "port", 5001, "receive on UDP `PORT`")
	flags.StringArrayVar(&f.joins, "join", nil, "join `[SOURCE,]GROUP[+COUNT]`; joins of one group add up")
	flags.StringVar(&c.JoinFile, "join-file", "", "read one --join value a line from `FILE`")
	flags.StringVar(&c.Output, "output", "", "write the payloads received to `FILE`, or - for standard output")
	flags.StringVar(&c.PCAP, "pcap", "", "capture the host's packets to `FILE`")
	flags.StringVar(&c.Metrics, "metrics", "", "serve Prometheus metrics at `ADDR`; a bare port means loopback")
	flags.StringVar(&c.Control, "control", "", "put the control socket at `PATH` (default: NAME.sock in a runtime directory)")
	flags.StringVar(&f.logLevel, "log-level", "info", "log from `LEVEL` up: debug, info, warn or error")
	flags.StringVar(&f.logFormat, "log-format", "text", "log in `FORMAT`: text or json")
	flags.IntVar(&c.MaxFlows, "max-flows", 4096, "count traffic for `N` pairs of group and source")
	f.protocol.register(flags)

	for name, values := range map[string][]string{
		"log-level":      {"debug", "info", "warn", "error"},
		"log-format":     {"text", "json"},
		"mld-version":    versionNames,
		"router-version": versionNames,
	} {
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)) // Each is a flag above.
	}
}

// resolve checks the flags, and completes f.config from them.
func (f *runFlags) resolve(cmd *cobra.Command) (err error) {
	c := &f.config
	if c.TAP == "" {
		return errors.New("name the device with --tap, such as --tap tap0")
	}
	if err := checkPositive(cmd.Flags()); err != nil {
		return err
	}
	if err := checkDistinct(c.JoinFile, c.Output, c.PCAP, c.Control); err != nil {
		return err
	}
	if c.Device.MAC, err = parseMAC(f.mac); err != nil {
		return err
	}
	if c.Host.Addresses, err = parseEach("--addr", f.addresses, parseAddress); err != nil {
		return err
	}
	if c.Joins, err = parseEach("--join", f.joins, joins.Parse); err != nil {
		return err
	}
	if c.Metrics, err = parseMetricsAddress(c.Metrics); err != nil {
		return err
	}
	if c.Log, err = newLogger(cmd.ErrOrStderr(), f.logLevel, f.logFormat); err != nil {
		return err
	}
	c.Host.MLD, c.Router, err = f.protocol.resolve()
	return err
}
