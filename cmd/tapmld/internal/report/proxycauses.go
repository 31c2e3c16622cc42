package report

import (
	"cmp"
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
	only         *joins.Channel
	wanted       map[netip.Addr]bool           // by any downstream link
	asked        map[netip.Addr]control.Filter // of the upstream link
	flows        map[netip.Addr][]control.Flow // without RTCP, which outlasts a stream
	allFlows     map[netip.Addr][]control.Flow
	links        map[string]control.ProxyLink
	gaps         map[string][]gap // of each link, sorted by group
	flowing      bool             // to any link
	forgetsFlows bool
}

func newInquiry(s control.Status, only *joins.Channel) inquiry {
	q := inquiry{
		Status: s, only: only, flows: control.FlowsByGroup(without(s.Flows, findRTCP(s.Flows))), allFlows: control.FlowsByGroup(s.Flows),
		wanted: map[netip.Addr]bool{}, asked: map[netip.Addr]control.Filter{}, links: map[string]control.ProxyLink{}, gaps: map[string][]gap{},
	}
	for _, g := range s.Groups {
		q.asked[g.Group.Group] = g.Filter
	}
	for _, l := range s.Proxy.Links {
		q.links[l.Name] = l
		q.flowing, q.forgetsFlows = q.flowing || l.ForwardedRate > 0, q.forgetsFlows || l.Counters[control.FlowLimit] > 0
		for _, g := range l.Groups {
			if only != nil || !isOwnGroup(g.Group) {
				q.wanted[g.Group] = true
			}
		}
	}
	for i, l := range s.Proxy.Links {
		q.gaps[l.Name] = q.findGaps(&s.Proxy.Links[i])
	}
	return q
}

// first returns what a row of the table finds on the first link that it fits, or nil.
func (q inquiry) first(row func(control.ProxyLink) *finding) *finding {
	for _, l := range q.Proxy.Links {
		if f := row(l); f != nil {
			return f
		}
	}
	return nil
}

// diagnose returns the lines that end the report: any notes, and then the verdict.
func (q inquiry) diagnose() string {
	local, unasked, unreflected := q.first(q.localProgram), q.first(q.unaskedPacket), q.first(q.unreflected)
	verdict := cmp.Or(q.first(q.deadLink), q.waitingHub(), q.unheardHub(), q.first(q.notQuerier), q.first(q.limitedJoin), q.first(q.unfitPacket), q.first(q.lostCopy),
		q.first(q.ignoredJoin), q.silentChannel(false), q.first(q.deniedJoin), local, q.first(q.unconnected))
	if q.only == nil || len(q.wanted) == 0 {
		verdict = cmp.Or(verdict, refusedPeer(q.Proxy.Hub))
	}
	if !q.expectsTraffic() {
		verdict = cmp.Or(verdict, unasked, q.silentChannel(true))
	}
	if len(q.wanted) == 0 {
		verdict = cmp.Or(verdict, unreflected)
	}
	notes := without([]*finding{q.first(q.olderQuerier), local, unasked, unreflected, q.first(q.policyDrops),
		q.first(q.loop), q.first(q.earlyPrograms), q.first(q.unreachableService), behindNAT(q.Proxy.Hub), lostFragments(q.Status)}, func(f *finding) bool { return f == verdict })
	if verdict != nil {
		return withNotes(verdict.String(), notes...)
	}
	return withNotes(q.allIsWell(), notes...)
}

func (q inquiry) waitingHub() *finding {
	for _, p := range q.Problems {
		if p.Kind == control.ProblemNoAddress {
			return &finding{"No peer is heard", cause{p.Text, p.Hint}}
		}
	}
	return nil
}

func (q inquiry) unheardHub() *finding {
	if q.TAP == "" {
		return nil
	}
	if c := unheardHub(q.asHost(q.Proxy.Links[0])); c != nil {
		return &finding{"Nothing crosses the VPN", *c}
	}
	return nil
}

func (q inquiry) allIsWell() string {
	switch {
	case len(q.wanted) == 0 && q.only != nil:
		return fmt.Sprintf("No link has joined %v.", q.only.Group)
	case len(q.wanted) == 0:
		return "No link has joined a group."
	case q.only != nil:
		return fmt.Sprintf("Nothing holds %v back.", q.only.Group)
	case !slices.ContainsFunc(q.Proxy.Links, func(l control.ProxyLink) bool { return slices.ContainsFunc(l.Groups, isStream) }):
		return "Nothing holds the reflected groups back."
	case slices.ContainsFunc(q.Proxy.Links, func(l control.ProxyLink) bool { return len(q.gaps[l.Name]) > 0 && l.ForwardedRate == 0 }):
		return "Every joined channel is arriving, but for those that the policy of " + q.TAP + " rules out."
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

func (q inquiry) limitedJoin(l control.ProxyLink) *finding { return q.refusedJoin(l, false) }

func (q inquiry) deniedJoin(l control.ProxyLink) *finding { return q.refusedJoin(l, true) }

// refusedJoin looks either at what the policy and the lowest scope refuse, or at the rest.
func (q inquiry) refusedJoin(l control.ProxyLink, byPolicy bool) *finding {
	for _, g := range l.Groups {
		if byPolicy != (g.Refused == string(mldproto.ProxyDenied) || g.Refused == string(mldproto.ProxyScope)) {
			continue
		}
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

// recentLastDrop returns nil unless the link's last packet that was not fit to forward is a
// sign of what happens now.
func (q inquiry) recentLastDrop(l control.ProxyLink) *control.DroppedPacket {
	d := l.LastDrop
	if d == nil || !q.droppedLately(l, mldproto.ProxyReason(d.Reason)) || d.Reason == string(mldproto.ProxyLooped) || d.Reason == string(mldproto.ProxyNotQuerier) {
		return nil
	}
	return d
}

// isMissed reports whether another link waits for what was dropped on l. What a policy rules
// out is not missed.
func (q inquiry) isMissed(d control.DroppedPacket, l control.ProxyLink) bool {
	return d.Reason != string(mldproto.ProxyDenied) && (l.Role != control.RoleUpstream || !q.staysHome(d.Group, d.Source)) &&
		slices.ContainsFunc(q.Proxy.Links, func(other control.ProxyLink) bool {
			return other.Name != l.Name && slices.ContainsFunc(other.Groups, func(g control.ProxyGroup) bool { return g.Group == d.Group })
		})
}

// unfitPacket passes over the chatter that no link has asked for.
func (q inquiry) unfitPacket(l control.ProxyLink) *finding {
	if d := q.recentLastDrop(l); d != nil && (q.only != nil || q.isMissed(*d, l)) {
		return droppedOnArrival(*d, l)
	}
	return nil
}

func droppedOnArrival(d control.DroppedPacket, l control.ProxyLink) *finding {
	return &finding{fmt.Sprintf("Packets from %v to %v arrive on %s, and are dropped", d.Source, d.Group, l.Name), explain(d.Reason, l)}
}

func (q inquiry) lostCopy(l control.ProxyLink) *finding {
	for _, reason := range []mldproto.ProxyReason{mldproto.ProxyTooBig, mldproto.ProxyQueueFull, mldproto.ProxyLinkDown, mldproto.ProxyWriteError} {
		if q.droppedLately(l, reason) && q.concerns(l) {
			return &finding{"Packets for " + l.Name + " are dropped", explain(string(reason), l)}
		}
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
		return cause{"they have a hop limit of 1, which keeps them on their link", "raise the sender's hop limit, which is 1 unless a program sets it, or give the group to --reflect; for tapmld send, add --hop-limit 8"}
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
