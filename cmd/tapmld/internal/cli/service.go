package cli

import (
	"errors"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/tapdev"
)

// serviceFlags has the flags of any command that starts an instance.
type serviceFlags struct {
	config              service.Config
	file                string // of --config
	logLevel, logFormat string
	maxFlows            int
	protocol            protocolFlags
	repeated            func() []string
}

// register comes after the command's own flags.
func (f *serviceFlags) register(cmd *cobra.Command) {
	flags, c := cmd.Flags(), &f.config
	flags.StringVar(&f.file, "config", "", "read flags from `FILE`, one on each line, as in log-level=warn")
	flags.Bool("check", false, "check the flags and the --config file, and exit")
	flags.StringVar(&c.PCAP, "pcap", "", "capture IP packets to `FILE`, or - for standard output")
	flags.StringVar(&c.Metrics, "metrics", "", "serve Prometheus metrics at `ADDR`; a bare port means loopback")
	flags.StringVar(&c.Control, "control", "", "put the control socket at `PATH` (default: NAME.sock in a runtime directory)")
	flags.StringVar(&f.logLevel, "log-level", "info", "log from `LEVEL` up: debug, info, warn or error")
	flags.StringVar(&f.logFormat, "log-format", "text", "log in `FORMAT`: text or json")
	f.maxFlows = 4096
	flags.Var((*intFlag)(&f.maxFlows), "max-flows", "count traffic for `N` flows, each a source, a group and a port")
	protocol := pflag.NewFlagSet("protocol", pflag.ContinueOnError)
	protocol.SortFlags = false
	f.protocol.register(protocol)
	flags.AddFlagSet(protocol) // A flag that the command has already stays its own.
	f.repeated = noteRepeats(flags)
}

// completeValues is apart from register, because cobra keeps these flags for good.
func completeValues(cmd *cobra.Command) {
	for name, values := range map[string][]string{
		"log-level":      {"debug", "info", "warn", "error"},
		"log-format":     {"text", "json"},
		"mld-version":    versionNames,
		"router-version": versionNames,
	} {
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)) // Each is a flag above.
	}
}

// files returns the files that these flags name.
func (f *serviceFlags) files() []namedFile {
	return []namedFile{{"config", f.file}, {"pcap", f.config.PCAP}, {"control", f.config.Control}}
}

// resolve checks the flags, and completes f.config from them.
func (f *serviceFlags) resolve(cmd *cobra.Command) (err error) {
	c := &f.config
	if isTerminal(c.PCAP, cmd.OutOrStdout()) {
		return errors.New("--pcap would write binary data to the terminal; name a file, or pipe it, as in --pcap - | tcpdump -nr -")
	}
	if c.Metrics, err = parseMetricsAddress(c.Metrics); err != nil {
		return err
	}
	c.Log, err = newLogger(cmd.ErrOrStderr(), f.logLevel, f.logFormat)
	return err
}

// run calls start with the signals that an instance needs.
func (f *serviceFlags) run(cmd *cobra.Command, start func(service.Config) error) (err error) {
	c := f.config
	for _, name := range f.repeated() {
		c.Log.Warn("--" + name + " is given more than once, and only its last value is used")
	}
	debug.SetTraceback("crash") // Go would exit with 2, which a service manager takes for wrong usage.
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	defer signal.Stop(reload)
	signal.Ignore(syscall.SIGPIPE) // A player that quits must not cost the leaves.
	c.Reload, c.Stdout = reload, cmd.OutOrStdout()
	if err = start(c); errors.Is(err, tapdev.ErrBadName) || errors.Is(err, mldproto.ErrBadAddress) {
		return err
	}
	return failed(err)
}
