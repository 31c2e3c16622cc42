package report

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// The findings of this file may be just what the operator means, or the chatter that every
// network has. So none of them hides a fault.

// localProgram passes over a group that is sent on the link itself, which the machine does hear.
func (q inquiry) localProgram(l control.ProxyLink) *finding {
	isOnLink := func(f control.Flow) bool { return f.Link == l.Name && f.Idle < silentAfter }
	for _, g := range l.Groups {
		if g.Local && !slices.ContainsFunc(q.flows[g.Group], isOnLink) && (q.only != nil || isStream(g) && !q.staysHome(g.Group, netip.Addr{})) {
			return &finding{fmt.Sprintf("A program on this machine has joined %v on %s, and gets nothing from the proxy", g.Group, l.Name), cause{
				"the machine does not hear what the proxy sends on one of its interfaces",
				"add --serve-local, and have the program join without naming an interface",
			}}
		}
	}
	return nil
}

func (q inquiry) unreflected(l control.ProxyLink) *finding {
	if l.Router == nil {
		return nil
	}
	var groups []netip.Addr
	for _, g := range l.Router.Groups {
		if group := g.Group.Group; group.IsLinkLocalMulticast() && !isOwnGroup(group) && !q.wanted[group] {
			groups = append(groups, group)
		}
	}
	if len(groups) == 0 {
		return nil
	}
	return &finding{fmt.Sprintf("%s has joined %s, which the proxy does not carry", l.Name, list(page{}, groups)), cause{
		"a group of link scope stays on its link unless it is reflected",
		fmt.Sprintf("to copy it between the links, add --reflect %v", groups[0]),
	}}
}

// unaskedPacket tells of packets that only the upstream link would have got.
func (q inquiry) unaskedPacket(l control.ProxyLink) *finding {
	d := q.recentLastDrop(l)
	if d == nil || q.only != nil || q.TAP == "" || l.Role == control.RoleUpstream || q.isMissed(*d, l) || d.Reason == string(mldproto.ProxyDenied) {
		return nil
	}
	if q.wanted[d.Group] && q.staysHome(d.Group, d.Source) {
		return nil
	}
	return droppedOnArrival(*d, l)
}

func (q inquiry) policyDrops(l control.ProxyLink) *finding {
	if q.only != nil || !q.droppedLately(l, mldproto.ProxyDenied) {
		return nil
	}
	return &finding{"Some packets do not cross " + l.Name, explain(string(mldproto.ProxyDenied), l)}
}

func (q inquiry) olderQuerier(l control.ProxyLink) *finding {
	if l.OlderQuerier == nil || !q.concerns(l) {
		return nil
	}
	return &finding{"Hosts on " + l.Name + " cannot join by source", cause{
		fmt.Sprintf("%v is an MLDv1 querier there, so they fall back to MLDv1", l.OlderQuerier.Source),
		"turn that querier off, or set it to MLDv2; on a Linux bridge, that is mcast_mld_version 2",
	}}
}

// expectsTraffic reports whether any link waits for a stream that can come from outside.
func (q inquiry) expectsTraffic() bool {
	return slices.ContainsFunc(q.Proxy.Links, func(l control.ProxyLink) bool {
		return slices.ContainsFunc(l.Groups, func(g control.ProxyGroup) bool {
			return isStream(g) && (l.ForwardedRate > 0 && q.only == nil || !q.staysHome(g.Group, netip.Addr{}))
		})
	})
}

// unreachableService looks for what is found through a reflected group, and has no address
// that the VPN routes.
func (q inquiry) unreachableService(l control.ProxyLink) *finding {
	const fix = "give it an IPv6 address that the others have a route to; for a LAN, route its prefix through the VPN"
	for _, g := range l.Groups {
		if !g.Reflected {
			continue
		} else if s := l.Link.Source; s != nil && !s.InVPN {
			return &finding{"Services on this machine can be found, and may not be reached", cause{
				fmt.Sprintf("it has no IPv6 address in a VPN, so they name %v, and the proxy forwards no unicast", s.Address),
				"give the VPN's interface an IPv6 address, which the proxy then takes by itself",
			}}
		}
		for _, f := range q.flows[g.Group] {
			if f.Link == l.Name && f.Source.IsLinkLocalUnicast() && l.Link.Source == nil {
				return &finding{fmt.Sprintf("%v on %s can be found, and may not be reached", f.Source, l.Name), cause{
					"it speaks from a link-local address, and the proxy forwards no unicast", "unless it has one, " + fix,
				}}
			}
		}
	}
	return nil
}

func (q inquiry) loop(l control.ProxyLink) *finding {
	if !q.droppedLately(l, mldproto.ProxyLooped) {
		return nil
	}
	return &finding{"Packets come back on " + l.Name + ", and are dropped", cause{
		"the links form a loop, which can keep a stream alive that nobody wants, or the link hands packets back",
		"look for a LAN that is on two links of the tree, such as a hub's upstream and a site's downstream",
	}}
}

func (q inquiry) earlyPrograms(l control.ProxyLink) *finding {
	if l.Link.Source == nil || slices.ContainsFunc(l.Groups, isStream) {
		return nil
	}
	return &finding{"No program on this machine has joined a channel on " + l.Name, cause{
		"one that joined before the proxy started is on another interface, or on none", "start it again",
	}}
}
