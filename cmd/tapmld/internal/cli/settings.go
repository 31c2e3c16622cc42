package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/proxy"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// maxStatic bounds the groups of one --static.
const maxStatic = 1 << 16

// setting is a flag of proxy that can differ from link to link.
type setting struct {
	flag, usage string
	reach       reach
	form        form
	parse       func(value, link string, options stack.GatewayOptions) (change, error)
}

// form is how a setting is written.
type form int

const (
	withValue form = iota // --flag [LINK=]VALUE
	asSwitch              // --flag[=LINK]
	withLink              // --flag LINK
)

// reach is the links that a setting can be for.
type reach int

const (
	anyLink reach = iota
	downstreamLinks
	devices
)

type change func(*proxy.LinkConfig)

var settings = [...]setting{
	{"allow-channel", "let only `[LINK=]CHANNELS` cross the link, either way", anyLink, withValue, parseAllowed},
	{"deny-channel", "keep `[LINK=]CHANNELS` from crossing the link, even if they are allowed", anyLink, withValue, parseDenied},
	{"max-groups", "give the link at most `[LINK=]N` groups at a time", downstreamLinks, withValue, parseGroupLimit},
	{"static", "forward `[LINK=]CHANNEL` to the link whether or not anyone joins it", downstreamLinks, withValue, parseStatic},
	{"fast-leave", "stop a stream as soon as its last listener leaves", downstreamLinks, asSwitch, always(func(d *proxy.LinkConfig) { d.Proxy.Router.ExplicitTracking = true })},
	{"always-forward", "forward even while another router is the querier", downstreamLinks, asSwitch, always(func(d *proxy.LinkConfig) { d.Proxy.AlwaysForward = true })},
	{"addr", "add the address `[LINK=]ADDR/LEN`; the lowest link-local one on a link is its querier", anyLink, withValue, parseLinkAddress},
	{"mac", "use the address `LINK=MAC` on a device", devices, withValue, parseLinkMAC},
	{"bridge", "attach a TAP device to a bridge, given as `LINK=BRIDGE`", devices, withValue, parseBridge},
	{"as-interface", "use `LINK` as an interface even if it is a TAP device, so that its owner can open it", devices, withLink, always(func(d *proxy.LinkConfig) { d.AsInterface = true })},
	{"advertisement-interval", "tell snooping switches of the proxy every `[LINK=]TIME`, or with 0 never (default 20s)", downstreamLinks, withValue, parseAdvertisementInterval},
	{"wait", "wait for a missing device or VPN address to appear, and make no TAP device", devices, asSwitch, always(func(d *proxy.LinkConfig) { d.Wait = true })},
}

func always(c change) func(string, string, stack.GatewayOptions) (change, error) {
	return func(string, string, stack.GatewayOptions) (change, error) { return c, nil }
}

// parseChannels returns the channels that text takes, and those among them that it blocks.
func parseChannels(text, link string) (taken, blocked []mldproto.Channels, err error) {
	c, prefixes, err := joins.ParseRange(text)
	if err = cmp.Or(err, checkZone(c.Zone, link)); err != nil {
		return nil, nil, err
	}
	var whole, named []mldproto.Channels
	for _, groups := range prefixes {
		whole = append(whole, mldproto.Channels{Groups: groups})
		for _, source := range c.Filter.Sources {
			named = append(named, mldproto.Channels{Source: source, Groups: groups})
		}
	}
	if c.Filter.Mode == mldproto.ModeExclude {
		return whole, named, nil
	}
	return named, nil, nil
}

func checkZone(zone, link string) error {
	if zone != "" && link == "" {
		return fmt.Errorf("the zone %q does not choose a link; leave it out, and put LINK= in front", zone)
	}
	return joins.CheckZone(zone, link)
}

func parseAllowed(text, link string, _ stack.GatewayOptions) (change, error) {
	taken, blocked, err := parseChannels(text, link)
	return func(d *proxy.LinkConfig) {
		d.Proxy.Allow, d.Proxy.Deny = append(d.Proxy.Allow, taken...), append(d.Proxy.Deny, blocked...)
	}, err
}

func parseDenied(text, link string, _ stack.GatewayOptions) (change, error) {
	taken, blocked, err := parseChannels(text, link)
	if len(blocked) > 0 {
		err = errors.New("a source cannot be spared from a denial; give the sources that may pass to --allow-channel")
	}
	return func(d *proxy.LinkConfig) { d.Proxy.Deny = append(d.Proxy.Deny, taken...) }, err
}

func parseGroupLimit(text, _ string, _ stack.GatewayOptions) (change, error) {
	n, err := parseInt(text)
	if err != nil || n < 1 {
		return nil, fmt.Errorf("%q is not a number of groups, from 1 up", text)
	}
	return func(d *proxy.LinkConfig) { d.Proxy.MaxGroups = n }, nil
}

// parseStatic refuses now what the library would refuse when a link appears.
func parseStatic(text, link string, options stack.GatewayOptions) (change, error) {
	c, err := joins.Parse(text)
	if err = cmp.Or(err, checkZone(c.Zone, link)); err != nil {
		return nil, err
	} else if c.Count > maxStatic {
		return nil, fmt.Errorf("a static join has at most %d groups", maxStatic)
	}
	var static []mldproto.Membership
	for group := range c.Groups() {
		if scopeOf(group) < cmp.Or(options.Proxy.MinScope, realmScope) && !slices.Contains(options.Proxy.Reflect, group) {
			return nil, fmt.Errorf("%v is below --min-scope, and is not given to --reflect", group)
		}
		if err := (joins.Rules{MLD: options.MLD}).CheckWants(group, joins.Wants{{Filter: c.Filter}}); err != nil {
			return nil, err
		}
		static = append(static, mldproto.Membership{Group: group, Filter: c.Filter})
	}
	return func(d *proxy.LinkConfig) { d.Proxy.Static = append(d.Proxy.Static, static...) }, nil
}

func scopeOf(group netip.Addr) int { return int(group.As16()[1] & 0xf) }

func parseLinkAddress(text, link string, _ stack.GatewayOptions) (change, error) {
	p, err := parseAddress(text, link)
	if err == nil && link == "" && !p.Addr().IsLinkLocalUnicast() {
		err = fmt.Errorf("only a link-local address can be on every link; name one, as in --addr LINK=%v", p)
	}
	return func(d *proxy.LinkConfig) {
		if !slices.Contains(d.Addresses, p) {
			d.Addresses = append(d.Addresses, p)
		}
	}, err
}

func parseLinkMAC(text, _ string, _ stack.GatewayOptions) (change, error) {
	mac, err := parseMAC(text)
	return func(d *proxy.LinkConfig) { d.Open.MAC = mac }, err
}

func parseBridge(name, _ string, _ stack.GatewayOptions) (change, error) {
	return func(d *proxy.LinkConfig) { d.Open.Bridge = name }, nil
}

func parseAdvertisementInterval(text, _ string, _ stack.GatewayOptions) (change, error) {
	var given durationFlag
	if text != "0" {
		if err := given.Set(text); err != nil {
			return nil, err
		}
	}
	interval := time.Duration(given)
	if interval != 0 && (interval < 4*time.Second || interval > 180*time.Second || interval%time.Second != 0) {
		return nil, fmt.Errorf("%q is not whole seconds from 4 to 180", text)
	}
	return func(d *proxy.LinkConfig) { d.AdvertisementInterval = cmp.Or(interval, -1) }, nil
}
