package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/proxy"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/mldproto"
)

type proxyFlags struct {
	config               proxy.Config
	service              serviceFlags
	policy               policyFlags
	rules                policy // what policy resolves to
	hub                  hubFlags
	site                 siteFlags
	upstream, downstream []string
	reflect, ssmMap      []string
	skipDAD              bool
	megabytes            int
}

// idleFlags are those of run that limit what a proxy does not have.
var idleFlags = []string{"max-sources"}

func newProxy() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "proxy [--upstream LINK | --hub ADDR[:PORT]] [--downstream LINK]... [--serve-local] [--peers ADDR[:PORT] --allow PREFIX...]",
		Short: "Forward multicast between links, and to the peers of a VPN",
		Long: `Runs an MLD proxy (RFC 4605). It is the querier on each downstream link, asks the
upstream link for what they want together, and copies each packet to the links that
want it. A sender needs a hop limit above 1, and an address that is not link-local.

A LINK that is a free TAP device, or does not exist, is used as run uses --tap, and any
other as run uses --interface. One that vanishes is taken up again when it returns.
With --serve-local, the machine's own programs are a downstream link too.

With --peers it is a hub: each allowed peer that runs tapmld with --hub, or has a
VXLAN device, is a downstream link. That needs no privilege. VXLAN neither encrypts
nor authenticates, so listen only inside a VPN.

A flag that takes [LINK=] is for that link, where "peers" is each peer and "hub" the
hub. With no LINK, it is for every downstream link and peer.

` + channelHelp + ` CHANNELS may also be [SOURCE@]GROUP/LENGTH. Ports do not matter to a proxy.

SIGINT and SIGTERM send the leaves and exit. SIGHUP reopens --pcap, and takes the
links, the policy and the allowed peers from --config again.`,
		Example: `  tapmld proxy --upstream eth0 --downstream eth1 --downstream tap0
  tapmld proxy --upstream eth0 --downstream eth1 --allow-channel ff3e::/96 --max-groups eth1=4 --fast-leave
  tapmld proxy --upstream eth0 --downstream eth1 --ssm-map 2001:db8::a@ff3e::/96
  tapmld proxy --upstream eth0 --peers 10.0.0.1 --allow 10.0.0.0/24 --reflect ff02::fb --reflect-upstream
  tapmld proxy --hub 10.0.0.1 --downstream lan0 --reflect ff02::fb
  tapmld proxy --hub 10.0.0.1 --serve-local --reflect ff02::fb`,
		Args: func(cmd *cobra.Command, args []string) error {
			if err := noArgs(cmd, args); err != nil {
				return fmt.Errorf("%w; give each value a flag of its own, and a switch its link as in --fast-leave=LINK or --serve-local=NAME", err)
			}
			return nil
		},
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	return configurable(cmd, func() *proxyFlags { return new(proxyFlags) }, func(first loaded[*proxyFlags], l *loader[*proxyFlags]) error {
		f := first.flags
		return f.service.run(cmd, func(c service.Config) error {
			for _, name := range idleFlags {
				if first.set.Changed(name) {
					c.Log.Warn("--" + name + " has no effect on a proxy")
				}
			}
			f.config.Config, f.config.Reread = c, rereadProxy(first, l)
			return proxy.Run(cmd.Context(), f.config)
		})
	})
}

func (f *proxyFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&f.upstream, "upstream", nil, "ask `LINK` for what the others want")
	flags.StringArrayVar(&f.downstream, "downstream", nil, "query `LINK`, and forward to it what it wants")
	f.hub.register(flags)
	f.site.register(flags)
	flags.StringArrayVar(&f.reflect, "reflect", nil, "copy `GROUP`, such as mDNS's ff02::fb, between the downstream links and the hub, whatever its scope and hop limit")
	flags.Var((*scopeFlag)(&f.config.Gateway.Proxy.MinScope), "min-scope", "forward no group below `SCOPE`: realm (the default), admin, site, organization, global or a number")
	flags.StringArrayVar(&f.ssmMap, "ssm-map", nil, "give MLDv1 and any-source joins of `CHANNELS` the source that these name")
	f.policy.register(flags)
	flags.Var((*intFlag)(&f.megabytes), "max-memory", "let all links together fill `MB` megabytes with joins and packets (default 512)")
	flags.Var(batchFlag{(*durationFlag)(&f.config.Gateway.Proxy.Batch)}, "batch", "let datagrams wait for up to `TIME`, such as 10ms, to send many at once")
	flags.BoolVar(&f.skipDAD, "skip-dad", false, "use the addresses without duplicate address detection")
	f.service.register(cmd)
	for _, name := range append(idleFlags, "querier") {
		flags.Lookup(name).Hidden = true
	}
}

// resolve checks the flags, and completes f.config from them.
func (f *proxyFlags) resolve(cmd *cobra.Command) (err error) {
	if f.config.Hub, err = f.hub.resolve(cmd.Flags()); err != nil {
		return err
	}
	if err := f.site.resolve(cmd.Flags(), f); err != nil {
		return err
	}
	names := f.links()
	if err := cmp.Or(f.checkLinks(names), checkPositive(cmd.Flags()), checkDistinct(nil, f.service.files()...), f.service.resolve(cmd)); err != nil {
		return err
	}
	options := &f.config.Gateway
	f.service.protocol.querier = true
	var router *mldproto.RouterOptions
	if options.MLD, router, err = f.service.protocol.resolve(); err != nil {
		return err
	}
	if options.Proxy.Reflect, err = parseEach("--reflect", joins.SplitList(f.reflect...), parseReflected); err != nil {
		return err
	}
	mapped, err := parseEach("--ssm-map", f.ssmMap, parseMapping)
	if options.Proxy.SSMMap = slices.Concat(mapped...); err != nil {
		return err
	}
	options.Proxy.MemoryBytes = int64(min(f.megabytes, math.MaxInt32)) * 1e6
	if err := options.Proxy.Validate(); err != nil {
		return err
	}
	f.config.HeapLimit, f.config.MaxFlows = f.heapLimit(), f.service.maxFlows
	return f.resolveLinks(names, *router)
}

// check has nothing to add, as a proxy reads no other file.
func (*proxyFlags) check(context.Context) error { return nil }

// links returns the names of all links, the upstream one first.
func (f *proxyFlags) links() []string {
	names := slices.Concat(f.upstream, f.downstream)
	if f.config.Hub != nil {
		names = append(names, peersLink)
	}
	return names
}

// heapLimit is the budget, unless the process needs more than that for itself. It is zero
// where the budget follows a table's limits.
func (f *proxyFlags) heapLimit() int64 {
	if f.megabytes == 0 && f.service.protocol.router.Limits != (mldproto.RouterLimits{}) {
		return 0
	}
	const least, forAPeer = 128e6, 64e3
	return max(cmp.Or(f.config.Gateway.Proxy.MemoryBytes, 512e6), least, forAPeer*int64(min(f.hub.maxPeers, math.MaxInt32)))
}

// resolveLinks gives each device, and the hub, its settings.
func (f *proxyFlags) resolveLinks(names []string, router mldproto.RouterOptions) error {
	hub, virtual := f.config.Hub, f.site.links()
	if hub != nil {
		virtual = append(virtual, peersLink)
	}
	policy, err := f.policy.resolve(layout{names, f.upstream, virtual, f.config.Gateway})
	if err != nil {
		return err
	}
	f.rules = policy
	for i, name := range names {
		var d proxy.LinkConfig
		if d.SkipDAD, d.Proxy.Upstream = f.skipDAD, i < len(f.upstream); !d.Proxy.Upstream {
			d.Proxy.Router = router
		}
		f.site.apply(name, &d)
		if policy.apply(name, &d); hub != nil && name == peersLink {
			hub.Link, hub.Wait = d.LinkOptions, d.Wait
		} else {
			if d.Name = name; d.AsInterface && d.Open.Bridge != "" {
				return fmt.Errorf("--bridge is for a TAP device that the proxy opens, and %s is given to --as-interface", name)
			}
			f.config.Devices = append(f.config.Devices, d)
		}
	}
	return cmp.Or(checkDevices("upstream", f.upstream...), checkDevices("downstream", f.downstream...))
}

func (f *proxyFlags) checkLinks(names []string) error {
	for i, name := range names {
		switch {
		case slices.Contains(names[:i], name):
			return fmt.Errorf("the link %q is given twice; each link has one part in a proxy", name)
		case name == "":
			return errors.New("a link's name is empty")
		case strings.Contains(name, ","):
			return fmt.Errorf("%q looks like a list; give each link a flag of its own", name)
		}
	}
	switch {
	case len(f.upstream) > 1:
		return errors.New("a proxy has one --upstream at most, as its links must form a tree")
	case len(names) == len(f.upstream):
		return errors.New("name a link to forward to with --downstream, listen for peers with --peers, or add --serve-local")
	}
	return nil
}

func parseReflected(text string) (netip.Addr, error) {
	c, err := joins.Parse(text)
	if err == nil && (c.Count > 1 || len(c.Filter.Sources) > 0) {
		err = fmt.Errorf("%q has a count or a source; name just a group, such as ff02::fb", text)
	}
	return c.Group, err
}

func parseMapping(text string) ([]mldproto.Channels, error) {
	taken, blocked, err := parseChannels(text, "")
	if err == nil && (len(blocked) > 0 || !taken[0].Source.IsValid()) {
		err = fmt.Errorf("%q names no source to join; write it like 2001:db8::a@ff3e::/96", text)
	}
	return taken, err
}
