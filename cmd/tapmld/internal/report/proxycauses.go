package report

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
)

// recentDrop is how long a drop counts as a sign of what is wrong now, unless traffic
// flows, as it does once the fault is fixed.
const recentDrop control.Seconds = 10

// inquiry looks into a proxy's status, which is narrowed already.
type inquiry struct {
	control.Status
	only    *joins.Channel
	wanted  map[netip.Addr]bool // by any downstream link
	flowing bool                // to any link
}

// diagnoseProxy returns the lines that end the report. It takes the first row that
// fits any link.
func diagnoseProxy(s control.Status, only *joins.Channel) string {
	q := inquiry{Status: s, only: only, wanted: map[netip.Addr]bool{}}
	for _, l := range s.Proxy.Links {
		q.flowing = q.flowing || l.ForwardedRate > 0
		for _, g := range l.Groups {
			q.wanted[g.Group] = true
		}
	}
	for _, row := range []func(control.ProxyLink) *finding{
		q.deadLink, q.notQuerier, q.refusedJoin, q.unfitPacket, q.lostCopy, q.ignoredJoin, q.starved, q.unconnected,
	} {
		for _, l := range s.Proxy.Links {
			if f := row(l); f != nil {
				return f.String()
			}
		}
	}
	switch turnedAway := refusedPeer(s.Proxy.Hub); {
	case turnedAway != nil && (only == nil || len(q.wanted) == 0):
		return turnedAway.String()
	case len(q.wanted) == 0 && only != nil:
		return fmt.Sprintf("No link has joined %v.", only.Group)
	case len(q.wanted) == 0:
		return "No link has joined a group."
	case only != nil:
		return fmt.Sprintf("Nothing holds %v back. The proxy counts packets by link, so only --pcap shows whether these are of that group.", only.Group)
	case !slices.ContainsFunc(s.Proxy.Links, expectsTraffic):
		return "Nothing holds the reflected groups back."
	}
	return "Every link that has joined a group is getting traffic."
}

// asHost describes a link as the causes of a host need it.
func (q inquiry) asHost(l control.ProxyLink) control.Status {
	s := control.Status{TAP: l.Name, Link: l.Link, Addresses: l.Addresses, Proxy: q.Proxy}
	if l.Role == control.RoleUpstream {
		s = q.Status
	}
	if s.Counters, s.Problems = l.Counters, nil; l.Problem != nil {
		s.Problems = []control.Problem{*l.Problem}
	}
	return s
}

// concerns is false for a downstream link that cannot matter to the group in question,
// as another link has joined that and it has not.
func (q inquiry) concerns(l control.ProxyLink) bool {
	return q.only == nil || l.Role == control.RoleUpstream || len(l.Groups) > 0 || len(q.wanted) == 0
}

func (q inquiry) deadLink(l control.ProxyLink) *finding {
	if c := deadLink(q.asHost(l)); c != nil && q.concerns(l) {
		return &finding{l.Name + " carries nothing", *c}
	}
	return nil
}

func (q inquiry) notQuerier(l control.ProxyLink) *finding {
	if !l.Present || l.Forwarding || l.Router == nil || !q.concerns(l) {
		return nil
	}
	f := &finding{"Nothing is forwarded to or from " + l.Name, cause{
		"the proxy has no link-local address there, so it cannot be the querier",
		"wait a second if the link has just come up; otherwise give it another with --addr " + l.Name + "=fe80::1/64",
	}}
	if other := l.Router.QuerierAddress; other != nil {
		f.cause = cause{
			fmt.Sprintf("%v is the querier there, and only the querier forwards", other),
			fmt.Sprintf("unless that is a proxy too, add --always-forward=%s, or win the election with a lower link-local --addr", l.Name),
		}
	}
	return f
}

func (q inquiry) refusedJoin(l control.ProxyLink) *finding {
	for _, g := range l.Groups {
		// A join that the policy only narrows is served as the operator meant it to be.
		if g.Refused == "" || !isEmpty(g.Forwarded) && excludes(g.Wanted) || q.only == nil && isOwnGroup(g.Group) {
			continue
		}
		headline := fmt.Sprintf("%s does not get %v", l.Name, g.Group)
		if !isEmpty(g.Forwarded) {
			headline += " from every source that it wants"
		}
		return &finding{headline, explain(g.Refused, l)}
	}
	return nil
}

// unfitPacket passes over the chatter that no link has asked for.
func (q inquiry) unfitPacket(l control.ProxyLink) *finding {
	d := l.LastDrop
	if d == nil || !q.droppedLately(l, mldproto.ProxyReason(d.Reason)) || d.Reason == string(mldproto.ProxyLooped) || d.Reason == string(mldproto.ProxyNotQuerier) {
		return nil
	}
	goesUpstream := q.TAP != "" && l.Role != control.RoleUpstream
	if q.only == nil && !q.wanted[d.Group] && !goesUpstream {
		return nil
	}
	return &finding{fmt.Sprintf("Packets from %v to %v arrive on %s, and are dropped", d.Source, d.Group, l.Name), explain(d.Reason, l)}
}

func (q inquiry) lostCopy(l control.ProxyLink) *finding {
	for _, reason := range []mldproto.ProxyReason{mldproto.ProxyTooBig, mldproto.ProxyQueueFull, mldproto.ProxyLinkDown, mldproto.ProxyWriteError} {
		if q.droppedLately(l, reason) && q.concerns(l) {
			return &finding{"Packets for " + l.Name + " are dropped", explain(string(reason), l)}
		}
	}
	// The upstream link's lists stop a packet on its way out, so it is not that link's last drop.
	if l.Role == control.RoleUpstream && l.LastDrop == nil && q.only == nil && q.droppedLately(l, mldproto.ProxyDenied) {
		return &finding{"Packets for " + l.Name + " are dropped", explain(string(mldproto.ProxyDenied), l)}
	}
	return nil
}

func (q inquiry) droppedLately(l control.ProxyLink, reason mldproto.ProxyReason) bool {
	lately := recentDrop
	if q.flowing {
		lately = silentAfter
	}
	return slices.ContainsFunc(l.Drops, func(d control.Drop) bool { return d.Reason == string(reason) && d.Idle < lately })
}

// ignoredJoin has only counters to go by, so it speaks of a link that has no group.
func (q inquiry) ignoredJoin(l control.ProxyLink) *finding {
	headline := "Joins on " + l.Name + " have been ignored"
	switch {
	case l.Counters["router_memory_limit"] > 0 && (q.only == nil || len(q.wanted) == 0) && l.ForwardedRate == 0:
		return &finding{headline, cause{"the links together had filled the proxy's memory", "raise --max-memory, or hold the largest links to --router-max-groups"}}
	case len(l.Groups) > 0 || q.only != nil && len(q.wanted) > 0:
	case l.Counters["router_group_limit"]+l.Counters["router_source_limit"] > 0:
		return &finding{headline, cause{"its table was full", "raise --router-max-groups or --router-max-sources"}}
	case l.Counters["router_ignored_records"] > 0:
		return &finding{headline, cause{"they name no source for a group in the SSM range, which --strict-ssm rules out", "have the hosts join by source, or add --ssm-map SOURCE@GROUP"}}
	}
	return nil
}

// expectsTraffic leaves out reflected groups, which are mostly silent.
func expectsTraffic(l control.ProxyLink) bool { return slices.ContainsFunc(l.Groups, isStream) }

func isStream(g control.ProxyGroup) bool {
	return !isEmpty(g.Forwarded) && !g.Group.IsLinkLocalMulticast() && !isOwnGroup(g.Group)
}

func (q inquiry) starved(l control.ProxyLink) *finding {
	i := slices.IndexFunc(l.Groups, isStream)
	if i < 0 || l.ForwardedRate > 0 {
		return nil
	}
	g := l.Groups[i]
	return &finding{fmt.Sprintf("%s has joined %v, and is getting nothing", l.Name, g.Group), q.upstreamCause(g)}
}

// upstreamCause tells why the upstream link, if there is one, may not bring a group.
func (q inquiry) upstreamCause(g control.ProxyGroup) cause {
	switch up := q.Proxy.Links[0]; {
	case q.TAP == "":
		return noTraffic
	case !slices.ContainsFunc(q.Groups, func(asked control.Joined) bool { return asked.Group.Group == g.Group }):
		return explain(string(mldproto.ProxyDenied), up)
	default:
		return likeliestCause(q.asHost(up), silence{Joined: control.Joined{Group: control.Group{Group: g.Group, Filter: g.Forwarded}, SSM: g.SSM}})
	}
}

func (q inquiry) unconnected(l control.ProxyLink) *finding {
	if c := unconnected(q.asHost(l)); c != nil && len(q.wanted) == 0 {
		return &finding{"No traffic has come from " + l.Name, *c}
	}
	return nil
}

// explain tells what a reason to drop a packet, or to refuse a join, means on l.
func explain(reason string, l control.ProxyLink) cause {
	switch mldproto.ProxyReason(reason) {
	case mldproto.ProxyHopLimit:
		return cause{"they have a hop limit of 1, which keeps them on their link", "raise the sender's hop limit, such as with ffmpeg's ?ttl=8, or with tapmld send --hop-limit 8"}
	case mldproto.ProxySource:
		return cause{"their source is link-local, or otherwise cannot be routed", "give the sender a global or unique local address, and have it send from that"}
	case mldproto.ProxyMalformed:
		return cause{"they are cut short, or have broken extension headers", "look at them with --pcap"}
	case mldproto.ProxyScope:
		return cause{"the group's scope is below --min-scope", "use a group of a wider scope, or lower --min-scope"}
	case mldproto.ProxyDenied:
		return cause{"the policy of " + l.Name + " rules the channel out", "change its --allow-channel or --deny-channel, unless that is meant"}
	case mldproto.ProxyGroupLimit:
		return cause{l.Name + " is at its limit of groups", "leave another group there, or raise --max-groups"}
	case mldproto.ProxyTooBig:
		return cause{fmt.Sprintf("they are larger than its MTU of %d", l.MTU), "send smaller datagrams, or raise the MTU; a sender that heeds Packet Too Big does so by itself"}
	case mldproto.ProxyQueueFull:
		return cause{"the link does not keep up", "join less there, or speed the link up"}
	}
	return cause{"the link has refused them (" + reason + ")", "check that it is up, and that its other end is reachable"}
}
