package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/gateway"
	"github.com/tapmld/tapmld/stack"
)

// This file decides which links a flag of proxy is for. settings.go has the flags.

// everyLink is the value of a switch that is given no link.
const everyLink = "*"

// layout is what a setting is checked against.
type layout struct {
	upstream, downstream []string
	peers                []netip.Prefix
	options              stack.GatewayOptions
}

// selector is one device, or the peers in a prefix. The zero value is every
// downstream link and peer.
type selector struct {
	device string
	peers  netip.Prefix
}

// rank is higher for a selector that says more.
func (s selector) rank() int { return s.peers.Bits() + len(s.device) }

// rule is one use of a flag.
type rule struct {
	selector
	everyDevice bool // with no link named, it is for the upstream too
	change      change
}

// policy has its rules in the order in which they apply, so the most specific wins.
type policy []rule

// apply returns d with the rules that are for it. The address is zero for a device.
func (p policy) apply(d gateway.Device, peer netip.Addr) gateway.Device {
	for _, r := range p {
		unnamed := r.selector == selector{} && (r.everyDevice || !d.Proxy.Upstream)
		if unnamed || r.peers.Contains(peer.WithZone("")) || !peer.IsValid() && r.device == d.Name {
			r.change(&d)
		}
	}
	return d
}

// policyFlags holds the uses of each of the settings.
type policyFlags [len(settings)][]string

func (f *policyFlags) register(flags *pflag.FlagSet) {
	for i, s := range settings {
		if flags.StringArrayVar(&f[i], s.flag, nil, s.usage); s.isSwitch {
			flags.Lookup(s.flag).NoOptDefVal = everyLink
		}
	}
}

func (f *policyFlags) resolve(l layout) (p policy, err error) {
	for i, s := range settings {
		rules, err := parseEach("--"+s.flag, f[i], func(text string) (rule, error) { return l.parseRule(s, text) })
		if err != nil {
			return nil, err
		}
		p = append(p, rules...)
	}
	slices.SortStableFunc(p, func(a, b rule) int { return cmp.Compare(a.rank(), b.rank()) })
	return p, nil
}

func (l layout) parseRule(s setting, text string) (r rule, err error) {
	link, value := text, ""
	if !s.isSwitch {
		link, value = l.cutLink(text)
	}
	if r.selector, err = l.parseSelector(link); err != nil {
		return r, err
	}
	switch r.everyDevice = s.reach == devices; {
	case s.reach == downstreamLinks && slices.Contains(l.upstream, r.device):
		return r, fmt.Errorf("it is for downstream links, and %s is the upstream one", r.device)
	case s.reach == devices && r.peers.IsValid():
		return r, errors.New("it is for devices, and not for peers")
	case s.reach == devices && !s.isSwitch && r.device == "":
		return r, fmt.Errorf("name the link, as in --%s LINK=%s", s.flag, value)
	}
	r.change, err = s.parse(value, r.selector, l)
	return r, err
}

// cutLink splits [LINK=]VALUE. A device's name may have an equals sign, and so may a URL.
func (l layout) cutLink(text string) (link, value string) {
	for _, name := range slices.Concat(l.upstream, l.downstream) {
		if strings.HasPrefix(text, name+"=") && len(name) > len(link) {
			link, value = name, text[len(name)+1:]
		}
	}
	if link != "" {
		return link, value
	}
	if link, value, found := strings.Cut(text, "="); found && !strings.Contains(link, "://") {
		return link, value
	}
	return everyLink, text
}

func (l layout) parseSelector(link string) (selector, error) {
	names := slices.Concat(l.upstream, l.downstream)
	if slices.Contains(names, link) {
		return selector{device: link}, nil
	} else if link == everyLink {
		return selector{}, nil
	}
	peers, err := parsePeers(link)
	switch {
	case err != nil:
		return selector{}, fmt.Errorf("%q is neither a peer's address nor one of the links %q", link, names)
	case !slices.ContainsFunc(l.peers, peers.Overlaps):
		return selector{}, fmt.Errorf("%s can be no peer, as it is outside --allow", link)
	}
	return selector{peers: peers}, nil
}

// parsePeers reads a prefix or one address, of IPv4 or IPv6.
func parsePeers(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if a, addrErr := netip.ParseAddr(strings.Trim(text, "[]")); addrErr == nil {
		p, err = netip.PrefixFrom(a, a.BitLen()), nil
	}
	if err != nil {
		return p, fmt.Errorf("%q is neither an address nor a prefix, such as 10.0.0.0/24", text)
	}
	if p.Addr().Is4In6() && p.Bits() >= 96 {
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p.Masked(), nil
}
