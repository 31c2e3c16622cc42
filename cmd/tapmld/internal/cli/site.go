package cli

import (
	"errors"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/proxy"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
)

const defaultLocalDevice = "mld0"

// siteFlags is the links of proxy that are no device of the user's: the one to a hub, and
// the one to the machine's own programs.
type siteFlags struct {
	peer            peerFlags
	local           string
	reflectUpstream bool

	hub *service.EndpointSpec // nil for none
	vpn service.VPN
}

func (f *siteFlags) register(flags *pflag.FlagSet) {
	f.peer.register(flags)
	flags.StringVar(&f.local, "serve-local", "", "serve this machine's own programs through a new TAP device, which =`NAME` names")
	flags.Lookup("serve-local").NoOptDefVal = defaultLocalDevice
	flags.BoolVar(&f.reflectUpstream, "reflect-upstream", false, "let the reflected groups cross the --upstream link too")
}

// resolve adds the names of these links to those of p.
func (f *siteFlags) resolve(flags *pflag.FlagSet, p *proxyFlags) error {
	switch hub := p.config.Hub; {
	case f.reflectUpstream && len(p.reflect) == 0:
		return checkUnused(flags, "reflect", "reflect-upstream")
	case f.reflectUpstream && len(p.upstream) == 0 && f.peer.hub == "":
		return checkUnused(flags, "upstream", "reflect-upstream")
	case f.peer.hub != "" && len(p.upstream) > 0:
		return errors.New("--hub is the upstream link, so it takes no --upstream; give a LAN to --downstream")
	case f.peer.hub != "":
		spec, vpn, err := f.peer.resolve(p.hub.tunnel)
		if err != nil {
			return err
		}
		f.hub, f.vpn, p.upstream = &spec, vpn, []string{hubLink}
	case flags.Changed("local"):
		return errors.New("--local has no effect without --hub; to serve this machine's own programs, use --serve-local")
	case hub != nil:
		f.vpn = service.VPN{Own: hub.Address.Addr(), Remote: hub.Allow[0].Addr().Next()}
	default:
		if err := checkUnused(flags, "peers or --hub", "vni", "vxlan-mtu", "asymmetric-routes"); err != nil {
			return err
		}
	}
	switch f.local { // A switch's values are not meant as names.
	case "", "false", "no", "off":
		f.local = ""
		return nil
	case "true", "yes", "on":
		f.local = defaultLocalDevice
	}
	p.downstream = append(p.downstream, f.local)
	return checkDevices("serve-local", f.local)
}

func (f *siteFlags) links() (names []string) {
	if f.hub != nil {
		names = append(names, hubLink)
	}
	if f.local != "" {
		names = append(names, f.local)
	}
	return names
}

func (f *siteFlags) apply(name string, d *proxy.LinkConfig) {
	switch {
	case d.Proxy.Upstream:
		d.Hub, d.Proxy.Reflect = f.hub, f.hub != nil || f.reflectUpstream
	case name == f.local: // The kernel is the only other node there, and no switch is between.
		d.Local, d.SkipDAD, d.Proxy.AlwaysForward, d.AdvertisementInterval = &f.vpn, true, true, -1
	}
}
