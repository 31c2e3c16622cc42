package report

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
)

// proxy writes the summary and the tables of "tapmld proxy", and returns the diagnosis.
func (p page) proxy(s control.Status, only *joins.Channel) string {
	if only != nil {
		s = Narrow(s, *only)
	}
	links, q := s.Proxy.Links, newInquiry(s, only)
	p.proxySummary(s)
	table(p, "LINK\tROLE\tSTATE\tGROUPS\tRECEIVED\tFORWARDED TO IT", links, func(l control.ProxyLink) string {
		groups := fmt.Sprint(len(l.Groups))
		if l.Role == control.RoleUpstream {
			groups = fmt.Sprint(len(askedUpstream(s)))
		}
		return fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s", l.Name, l.Role, proxyLinkState(l), groups, received(l), forwarded(l))
	})
	table(p, "GROUP\tLINK\tWANTS\tGETS\tARRIVING", rowsOf(links, func(l control.ProxyLink) []control.ProxyGroup { return l.Groups }), func(r row[control.ProxyGroup]) string {
		return fmt.Sprintf("%v\t%s\t%s\t%s\t%s", r.item.Group, r.link.Name, p.filter(r.item.Wanted), p.granted(r.item), q.arriving(r.link, r.item))
	})
	table(p, "ASKED UPSTREAM\tSOURCES", askedUpstream(s), func(g control.Joined) string { return fmt.Sprintf("%v\t%s", g.Group.Group, p.filter(g.Filter)) })
	p.proxyFlows(s.Flows)
	table(p, "DROPPED ON\tREASON\tPACKETS\tLAST", rowsOf(links, func(l control.ProxyLink) []control.Drop { return l.Drops }), func(r row[control.Drop]) string {
		last := fmt.Sprintf("%v ago", r.item.Idle)
		if d := r.link.LastDrop; d != nil && d.Reason == r.item.Reason {
			last += fmt.Sprintf(", from %v to %v", d.Source, d.Group)
		}
		return fmt.Sprintf("%s\t%s\t%d\t%s", r.link.Name, r.item.Reason, r.item.Packets, last)
	})
	table(p, "ON LINK\tCOUNTER\tVALUE", rowsOf(links, p.notableCounters), func(r row[string]) string {
		return fmt.Sprintf("%s\t%s\t%d", r.link.Name, r.item, r.link.Counters[r.item])
	})
	return q.diagnose()
}

func (p page) proxyFlows(flows []control.Flow) {
	isRTCP := findRTCP(flows)
	table(p, "ARRIVED FOR\tPORT\tFROM\tON LINK\tRATE\tPACKETS\tRTP\tWANTED", wantedFirst(flows), func(f control.Flow) string {
		losses, verdict := rtp(f.RTP), "no"
		if isRTCP(f) {
			losses = "its RTCP"
		}
		if f.Wanted {
			verdict = "yes"
		}
		return fmt.Sprintf("%v\t%d\t%v\t%s\t%s\t%d\t%s\t%s", f.Group, f.Port, f.Source, f.Link, rate(f), f.Packets, losses, verdict)
	})
}

// row is one of a link's items.
type row[T any] struct {
	link *control.ProxyLink
	item T
}

func rowsOf[T any](links []control.ProxyLink, items func(control.ProxyLink) []T) (rows []row[T]) {
	for i, l := range links {
		for _, item := range items(l) {
			rows = append(rows, row[T]{&links[i], item})
		}
	}
	return rows
}

func (p page) proxySummary(s control.Status) {
	if s.TAP == "" {
		fmt.Fprintln(p, "Upstream:\tnone")
	} else if s.Proxy.Links[0].Present {
		fmt.Fprintf(p, "Upstream:\t%s, %s, MTU %d\nAddresses:\t%s\n", s.TAP, mac(s.MAC), s.MTU, list(p, s.Addresses))
		p.listener(s)
	}
	if h := s.Proxy.Hub; h != nil {
		fmt.Fprintf(p, "Hub:\t%v, VNI %d, for %s; %d of at most %d peers\n", h.Local, h.VNI, list(p, h.Allow), h.Peers, h.MaxPeers)
	}
}

// askedUpstream leaves out the groups that IPv6 joins for itself.
func askedUpstream(s control.Status) []control.Joined {
	return without(s.Groups, func(g control.Joined) bool {
		return g.Group.Group.IsLinkLocalMulticast() || g.Group.Group.IsInterfaceLocalMulticast()
	})
}

func proxyLinkState(l control.ProxyLink) string {
	if !l.Present {
		return "missing"
	}
	var parts []string
	if state := strings.Trim(linkState(l.Link), " ()"); state != "" {
		parts = append(parts, state)
	}
	switch r := l.Router; {
	case r == nil:
	case r.Querier:
		parts = append(parts, "querier")
	case r.QuerierAddress != nil:
		parts = append(parts, "the querier is "+r.QuerierAddress.String())
	default:
		parts = append(parts, "not querier")
	}
	if q := l.OlderQuerier; q != nil {
		parts = append(parts, "MLDv1 Queries from "+q.Source.String())
	}
	return strings.Join(parts, ", ")
}

func received(l control.ProxyLink) string {
	text := fmt.Sprint(l.Counters[control.PacketsReceived])
	if l.ReceivedRate > 0 {
		text += fmt.Sprintf(" (%.0f/s)", max(1, l.ReceivedRate))
	}
	return text
}

func forwarded(l control.ProxyLink) string {
	text := fmt.Sprint(l.Counters[control.PacketsForwarded])
	if l.ForwardedRate > 0 {
		text += fmt.Sprintf(" (%.0f/s, %s)", max(1, l.ForwardedRate), bitRate(l.BitRate))
	}
	return text
}

func (p page) granted(g control.ProxyGroup) string {
	text := p.filter(g.Forwarded)
	if g.Static {
		text += " (static)"
	}
	if g.Refused != "" {
		text += " (refused: " + g.Refused + ")"
	}
	return text
}

// harmless counts MLD messages that every healthy link has.
var harmless = []string{control.DroppedPrefix + string(mldproto.DropUnspecifiedSource), control.DroppedPrefix + string(mldproto.DropNotForUs)}

// notableCounters leaves out what the other tables have, and unless the page is whole,
// the MLD messages that are routine.
func (p page) notableCounters(l control.ProxyLink) []string {
	return without(nonZero(l.Counters), func(name string) bool {
		kind, _, _ := strings.Cut(name, "_")
		routine := kind == "queries" || kind == "reports" || kind == "dones" || name == control.BytesForwarded || slices.Contains(harmless, name)
		return kind == "packets" || routine && !p.whole
	})
}
