package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/proxy"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// tunnelFlags is the flags that a hub and a peer both have.
type tunnelFlags struct {
	vni, mtu   int
	asymmetric bool
}

func (f *tunnelFlags) register(flags *pflag.FlagSet) {
	f.vni, f.mtu = 1, 1500
	flags.Var((*intFlag)(&f.vni), "vni", "use the VXLAN segment `N`")
	flags.Var((*intFlag)(&f.mtu), "vxlan-mtu", "send packets of up to `BYTES` inside VXLAN")
	flags.BoolVar(&f.asymmetric, "asymmetric-routes", false, "hear VXLAN on any interface, and not only on the one that leads to its sender")
}

func (f *tunnelFlags) resolve() (vxlan.Options, error) {
	switch {
	case f.vni < 1 || f.vni >= 1<<24:
		return vxlan.Options{}, fmt.Errorf("--vni %d is not between 1 and 16777215", f.vni)
	case f.mtu < 1280 || f.mtu > 65000:
		return vxlan.Options{}, fmt.Errorf("--vxlan-mtu %d is not between 1280 and 65000", f.mtu)
	}
	return vxlan.Options{VNI: uint32(f.vni), MTU: uint32(f.mtu), AsymmetricRoutes: f.asymmetric}, nil
}

// checkUnused refuses the flags that mean nothing without another, which is missing.
func checkUnused(flags *pflag.FlagSet, missing string, names ...string) error {
	if i := slices.IndexFunc(names, flags.Changed); i >= 0 {
		return fmt.Errorf("--%s has no effect without --%s", names[i], missing)
	}
	return nil
}

// peerFlags is the link to a hub.
type peerFlags struct{ hub, local string }

// register leaves the tunnel's flags to its caller, as a proxy's hub shares them.
func (f *peerFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.hub, "hub", "", "be a peer of the proxy at `ADDR[:PORT]`, over VXLAN; this needs no privilege")
	flags.StringVar(&f.local, "local", "", "reach the hub from `ADDR` (default: the system's choice)")
}

func (f *peerFlags) resolve(tunnel tunnelFlags) (service.EndpointSpec, service.VPN, error) {
	vpn, hub, err := f.addresses()
	if err != nil {
		return service.EndpointSpec{}, vpn, err
	}
	options, err := tunnel.resolve()
	return service.Peer(hub, vpn.Own, options), vpn, err
}

func (f *peerFlags) addresses() (vpn service.VPN, _ netip.AddrPort, _ error) {
	hub, err := parseEndpoint(f.hub)
	if err != nil {
		return vpn, hub, fmt.Errorf("--hub: %w", err)
	}
	local, err := netip.ParseAddr(strings.Trim(f.local, "[]"))
	switch local = local.Unmap(); {
	case hub.Addr().IsUnspecified():
		return vpn, hub, fmt.Errorf("--hub: %q is no machine's address; give the hub's own, which is 127.0.0.1 on this machine", f.hub)
	case f.local == "" && hub.Addr() == netip.IPv6Loopback():
		return vpn, hub, errors.New("IPv6's loopback has no second address for a peer; to try both on one machine, use 127.0.0.1")
	case f.local == "":
	case err != nil:
		return vpn, hub, fmt.Errorf("--local: %q is not an IP address; the port is always the hub's", f.local)
	case local == hub.Addr() || local.Is4() != hub.Addr().Is4():
		return vpn, hub, errors.New("--local must be another address than the hub's, of the same IP version")
	}
	return service.VPN{Own: local, Remote: hub.Addr()}, hub, nil
}

// hubFlags is the peers of proxy.
type hubFlags struct {
	address  string
	allow    []string
	maxPeers int
	noSearch bool
	tunnel   tunnelFlags
}

func (f *hubFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.address, "peers", "", "listen for peers at the UDP address `ADDR[:PORT]`; the port is 4789 by default")
	flags.StringArrayVar(&f.allow, "allow", nil, "hear the peers in `PREFIX`, and no others")
	f.maxPeers = 1024
	flags.Var((*intFlag)(&f.maxPeers), "max-peers", "serve `N` peers at a time")
	flags.BoolVar(&f.noSearch, "no-search", false, "send no Queries to allowed addresses that have not been heard")
	f.tunnel.register(flags)
}

// resolve returns nil without --peers.
func (f *hubFlags) resolve(flags *pflag.FlagSet) (_ *proxy.HubConfig, err error) {
	if f.address == "" {
		if flags.Changed("allow") {
			return nil, errors.New("--allow names a hub's peers, so it needs --peers; to allow channels, use --allow-channel")
		}
		return nil, checkUnused(flags, "peers", "max-peers", "no-search")
	}
	h := &proxy.HubConfig{HubOptions: vxlan.HubOptions{MaxPeers: f.maxPeers, NoSearch: f.noSearch}}
	if h.Address, err = parseEndpoint(f.address); err != nil {
		return nil, fmt.Errorf("--peers: %w", err)
	}
	if h.Allow, err = parseEach("--allow", joins.SplitList(f.allow...), func(text string) (netip.Prefix, error) { return parsePeers(text, h.Address.Addr()) }); err != nil {
		return nil, err
	} else if len(h.Allow) == 0 {
		return nil, errors.New("a hub hears only the peers that --allow names; give their prefix, such as --allow 10.0.0.0/24")
	}
	if n := countSingle(h.Allow); n > f.maxPeers && f.maxPeers > 0 {
		return nil, fmt.Errorf("--allow names %d single addresses, each of which is always a peer; that is more than --max-peers", n)
	}
	h.Options, err = f.tunnel.resolve()
	return h, err
}

func countSingle(prefixes []netip.Prefix) int {
	single := map[netip.Prefix]bool{}
	for _, p := range prefixes {
		if p.IsSingleIP() {
			single[p] = true
		}
	}
	return len(single)
}

// parseEndpoint reads ADDR[:PORT], where :PORT alone stands for every address.
func parseEndpoint(text string) (netip.AddrPort, error) {
	host, port := text, ""
	if i := strings.LastIndexByte(text, ':'); i >= 0 && (strings.Count(text, ":") == 1 || strings.HasSuffix(text[:i], "]")) {
		host, port = cmp.Or(text[:i], "::"), text[i+1:]
	}
	a, err := netip.ParseAddr(strings.Trim(host, "[]"))
	if err != nil || a.IsMulticast() {
		return netip.AddrPort{}, fmt.Errorf("%q is not a unicast IP address with an optional port, such as 10.0.0.1 or [fd00::1]:4789", text)
	}
	n, err := joins.ParsePort(cmp.Or(port, fmt.Sprint(vxlan.DefaultPort)))
	return netip.AddrPortFrom(a.Unmap(), n), err
}

// parsePeers reads a prefix or one address, which a hub at this address can hear.
func parsePeers(text string, hub netip.Addr) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if a, addrErr := netip.ParseAddr(strings.Trim(text, "[]")); addrErr == nil {
		p, err = a.Unmap().Prefix(a.Unmap().BitLen())
	}
	switch {
	case err != nil:
		return p, fmt.Errorf("%q is neither an address nor a prefix, such as 10.0.0.0/24", text)
	case p.Addr().IsMulticast():
		return p, fmt.Errorf("%s is multicast, and not a peer's address; to allow channels, use --allow-channel", text)
	case !hub.IsUnspecified() && p.Addr().Unmap().Is4() != hub.Is4():
		return p, fmt.Errorf("%s and the hub's address %v are of different IP versions", text, hub)
	case p.IsSingleIP() && p.Addr() == hub:
		return p, fmt.Errorf("%s is the hub itself; give its peers' addresses, which on one machine are in 127.0.0.0/8", text)
	}
	return p.Masked(), nil
}
