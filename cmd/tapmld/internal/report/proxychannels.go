package report

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// gap is a channel that a proxy's link is granted, and that does not reach it.
type gap struct {
	link    *control.ProxyLink
	group   control.ProxyGroup
	source  netip.Addr    // zero for a join of any source
	last    *control.Flow // the latest flow that it had, or nil
	dropped *finding      // if it arrives, and the proxy drops it
}

// isStream leaves out reflected groups, which are mostly silent.
func isStream(g control.ProxyGroup) bool {
	return !isEmpty(g.Forwarded) && !g.Reflected && !g.Group.IsLinkLocalMulticast() && !isOwnGroup(g.Group)
}

// findGaps returns the silent channels of l.
func (q inquiry) findGaps(l *control.ProxyLink) (gaps []gap) {
	arrives := false
	for _, g := range l.Groups {
		arrives = arrives || slices.ContainsFunc(q.allFlows[g.Group], func(f control.Flow) bool { return f.Idle < silentAfter && q.reaches(f, l, g) })
		if !isStream(g) {
			continue
		}
		sources := g.Forwarded.Sources
		if excludes(g.Forwarded) {
			sources = []netip.Addr{{}}
		}
		for _, source := range sources {
			if found := (gap{link: l, group: g, source: source}); q.isSilent(&found) {
				gaps = append(gaps, found)
			}
		}
	}
	if !arrives && l.ForwardedRate > 0 {
		return nil // What it gets is not UDP, so the flows do not tell of it.
	}
	return gaps
}

// reaches reports whether the proxy forwards f, which is of the group g, to l.
func (q inquiry) reaches(f control.Flow, l *control.ProxyLink, g control.ProxyGroup) bool {
	return f.Link != l.Name && g.Forwarded.Admits(f.Source) && q.dropReason(f, g) == ""
}

// dropReason returns why f goes to no link, as far as the status tells, or "".
func (q inquiry) dropReason(f control.Flow, g control.ProxyGroup) mldproto.ProxyReason {
	switch from := q.links[f.Link]; {
	case !g.Reflected && f.Source.IsLinkLocalUnicast():
		return mldproto.ProxySource
	case !g.Reflected && f.HopLimit <= 1:
		return mldproto.ProxyHopLimit
	case from.LastDrop != nil && *from.LastDrop == control.DroppedPacket{Source: f.Source, Group: f.Group, Reason: string(mldproto.ProxyDenied)} && q.droppedLately(from, mldproto.ProxyDenied):
		return mldproto.ProxyDenied
	}
	return ""
}

// isSilent gathers the evidence too. A channel whose sender is on the link needs no proxy.
func (q inquiry) isSilent(g *gap) bool {
	flows := q.flows[g.group.Group]
	for i := range flows {
		f := &flows[i]
		if g.source.IsValid() && f.Source != g.source || !g.group.Forwarded.Admits(f.Source) {
			continue
		}
		switch reason := q.dropReason(*f, g.group); {
		case f.Idle < silentAfter && (reason == "" || f.Link == g.link.Name):
			return false
		case f.Idle < silentAfter:
			g.dropped = droppedOnArrival(control.DroppedPacket{Source: f.Source, Group: f.Group, Reason: string(reason)}, q.links[f.Link])
		case reason == "" && (g.last == nil || f.Idle < g.last.Idle):
			g.last = f
		}
	}
	return true
}

// staysHome reports whether the upstream link's policy keeps a channel from being asked for.
// A zero source stands for any.
func (q inquiry) staysHome(group, source netip.Addr) bool {
	asked, ok := q.asked[group]
	return q.TAP != "" && (!ok || source.IsValid() && !asked.Admits(source))
}

func (g gap) evidence() int {
	switch {
	case g.dropped != nil:
		return 2
	case g.last != nil:
		return 1
	}
	return 0
}

func (g gap) String() string {
	if g.source.IsValid() {
		return fmt.Sprintf("%v from %v", g.group.Group, g.source)
	}
	return g.group.Group.String()
}

// silentChannel tells of the gap about which most is known, and names the others. It looks
// either at those that stay at home, or at the rest.
func (q inquiry) silentChannel(atHome bool) *finding {
	var gaps []gap
	for _, l := range q.Proxy.Links {
		gaps = append(gaps, without(q.gaps[l.Name], func(g gap) bool { return q.staysHome(g.group.Group, g.source) != atHome })...)
	}
	if len(gaps) == 0 {
		return nil
	}
	g := slices.MaxFunc(gaps, func(a, b gap) int { return a.evidence() - b.evidence() })
	f := finding{fmt.Sprintf("%s has joined %v, and is getting nothing of it", g.link.Name, g), q.whySilent(g)}
	if g.dropped != nil {
		f = *g.dropped
	} else if g.last != nil {
		f.headline = fmt.Sprintf("%s has joined %v, which has been silent for %v", g.link.Name, g, g.last.Idle)
	}
	var others []string
	named := map[string]bool{g.String(): true}
	for _, other := range gaps {
		if name := other.String(); !named[name] {
			others, named[name] = append(others, name), true
		}
	}
	if len(others) > 0 {
		f.headline += ". Also silent: " + phrases(page{}, others, maxItems)
	}
	return &f
}

func (q inquiry) whySilent(g gap) cause {
	up, quiet := q.Proxy.Links[0], silence{Joined: control.Joined{Group: control.Group{Group: g.group.Group, Filter: g.group.Forwarded}, SSM: g.group.SSM}, last: g.last}
	switch {
	case g.last == nil && g.link.ForwardedRate > 0 && q.forgetsFlows:
		return cause{"no traffic for it reaches the proxy, or there are too many flows to count it", "raise --max-flows, and look again"}
	case g.last != nil && g.last.Link != q.TAP:
		return stoppedSource
	case q.TAP == "":
		return noTraffic
	case q.staysHome(g.group.Group, g.source):
		return explain(string(mldproto.ProxyDenied), up)
	}
	return likeliestCause(q.asHost(up), quiet)
}

// arriving sums up what l gets of g, for the table of groups.
func (q inquiry) arriving(l *control.ProxyLink, g control.ProxyGroup) string {
	var bits float64
	for _, f := range q.flows[g.Group] {
		if q.reaches(f, l, g) {
			bits += f.BitRate
		}
	}
	_, silent := slices.BinarySearchFunc(q.gaps[l.Name], g.Group, func(found gap, group netip.Addr) int { return found.group.Group.Compare(group) })
	switch {
	case bits > 0 && silent:
		return bitRate(bits) + ", and a source is silent"
	case bits > 0:
		return bitRate(bits)
	case silent:
		return "silent"
	}
	return "-"
}
