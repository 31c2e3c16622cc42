// Package report writes an instance's status for people, and tells them why a
// channel is silent. It works on the status alone.
package report

import (
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// Options chooses what is written.
type Options struct {
	All  bool           // IPv6's own groups too, and long tables whole
	Only *joins.Channel // nil for every group
}

// Narrow returns s with only the groups of c.
func Narrow(s control.Status, c joins.Channel) control.Status {
	outside := func(group netip.Addr) bool { return group.Less(c.Group) || c.Last().Less(group) }
	s.Groups = without(s.Groups, func(g control.Joined) bool { return outside(g.Group.Group) })
	s.Flows = without(s.Flows, func(f control.Flow) bool { return outside(f.Group) })
	s.Router = routerWithout(s.Router, outside)
	if s.Proxy != nil {
		proxy := *s.Proxy
		proxy.Links = control.Map(proxy.Links, func(l control.ProxyLink) control.ProxyLink {
			l.Groups = without(l.Groups, func(g control.ProxyGroup) bool { return outside(g.Group) })
			if l.Router = routerWithout(l.Router, outside); l.LastDrop != nil && outside(l.LastDrop.Group) {
				l.LastDrop = nil
			}
			return l
		})
		s.Proxy = &proxy
	}
	return s
}

func routerWithout(r *control.Router, drop func(netip.Addr) bool) *control.Router {
	if r == nil {
		return nil
	}
	router := *r
	router.Groups = without(r.Groups, func(g control.RouterGroup) bool { return drop(g.Group.Group) })
	return &router
}

func without[T any](list []T, drop func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(list), drop)
}

// Write writes the summary, the tables, the warnings and last the diagnosis.
func Write(out io.Writer, s control.Status, o Options) error {
	var text strings.Builder
	p := page{tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0), o.All}
	var verdict string
	if s.Proxy != nil {
		verdict = p.proxy(s, o.Only)
	} else {
		verdict = p.host(s, o.Only)
	}
	table(page{p.Writer, true}, "COUNTER\tVALUE", nonZero(s.Counters), func(name string) string { return fmt.Sprintf("%s\t%d", name, s.Counters[name]) })
	if err := p.Flush(); err != nil {
		return err
	}
	for _, problem := range s.Problems {
		fmt.Fprintf(&text, "\nWarning: %s.\nHint: %s\n", problem.Text, problem.Hint)
	}
	if verdict != "" {
		fmt.Fprintf(&text, "\n%s\n", verdict)
	}
	lines := control.Map(strings.Split(text.String(), "\n"), OneLine)
	_, err := io.WriteString(out, strings.Join(lines, "\n"))
	return err
}

func nonZero(counters map[string]uint64) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(counters)), func(name string) bool { return counters[name] == 0 })
}

// host writes the summary and the tables of "tapmld run", and returns the diagnosis.
func (p page) host(s control.Status, only *joins.Channel) string {
	verdict := diagnose(s, only)
	if only != nil {
		s = Narrow(s, *only)
	} else if !p.whole {
		s = withoutOwnGroups(s)
	}
	verdict = withNotes(verdict, keptHeaders(s), lostFragments(s))
	p.summary(s)
	namedTable(p, "GROUP\tSOURCES\tPORTS", s.Groups, func(g control.Joined) string {
		return fmt.Sprintf("%v\t%s\t%s", g.Group.Group, p.filter(g.Filter), list(p, g.Ports))
	}, func(g control.Joined) string { return p.names(g.Names) })
	table(p, "SOCKET\tDATAGRAMS\tBYTES", s.Sockets, func(s control.Socket) string {
		return fmt.Sprintf("%s\t%d\t%d", s.Name, s.Received, s.Bytes)
	})
	p.flows(s.Flows, only != nil)
	if s.Router != nil {
		p.router(s.Router)
	}
	return verdict
}

// OneLine keeps the name of a file or a device from breaking the line, or from driving
// the terminal.
func OneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			return ' '
		}
		return r
	}, text)
}

var solicitedNodes = netip.MustParsePrefix("ff02::1:ff00:0/104")

// withoutOwnGroups drops the groups that IPv6 and MLD join for themselves, on this
// node and on the link's other nodes.
func withoutOwnGroups(s control.Status) control.Status {
	s.Groups = without(s.Groups, func(g control.Joined) bool { return len(g.Ports) == 0 })
	s.Router = routerWithout(s.Router, isOwnGroup)
	return s
}

func isOwnGroup(group netip.Addr) bool {
	return solicitedNodes.Contains(group) || slices.Contains([]string{"ff02::1", "ff02::2", "ff05::2", "ff02::16", "ff02::6a"}, group.String())
}

func (p page) summary(s control.Status) {
	fmt.Fprintf(p, "Link:\t%s%s, %s, MTU %d, UDP port %s\n", s.TAP, linkState(s.Link), mac(s.MAC), s.MTU, list(p, s.Ports))
	if n := s.Counters["frames_other_vlan"]; n > 0 {
		fmt.Fprintf(p, "VLANs:\t%d tagged frames were dropped, the last of VLAN %d\n", n, s.Link.LastVLAN)
	}
	fmt.Fprintf(p, "Addresses:\t%s\n", list(p, s.Addresses))
	p.listener(s)
	if r := s.Router; r != nil {
		role := r.Role
		if r.QuerierAddress != nil {
			role += ", the querier is " + r.QuerierAddress.String()
		}
		fmt.Fprintf(p, "Router:\t%s; robustness %d, query interval %v\n", role, r.Robustness, r.QueryInterval)
	}
}

func mac(address string) string {
	if address == "" {
		return "no MAC"
	}
	return "MAC " + address
}

func (p page) listener(s control.Status) {
	if s.FallbackLeft > 0 {
		fmt.Fprintf(p, "Version:\t%s for %v more, after an MLDv1 Query; the link cannot filter by source\n", s.Compatibility, s.FallbackLeft)
	} else {
		fmt.Fprintf(p, "Version:\t%s\n", s.Compatibility)
	}
	if q := s.LastQuery; q != nil {
		fmt.Fprintf(p, "Querier:\t%v, %s, heard %v ago\n", q.Source, q.Version, q.Age)
	} else {
		fmt.Fprintln(p, "Querier:\tnone heard")
	}
	if q := s.LastDroppedQuery; q != nil {
		fmt.Fprintf(p, "Rejected:\ta Query from %v, %v ago, reason %s\n", q.Source, q.Age, q.Reason)
	}
}

func linkState(l control.LinkInfo) string {
	if t := l.Tunnel; t != nil {
		return fmt.Sprintf(" (at %v, VNI %d)", t.Hub, t.VNI)
	} else if l.LinkState == nil {
		return ""
	}
	state := "up"
	if !l.Up {
		state = "down"
	} else if !l.Carrier {
		state = "no carrier"
	}
	switch {
	case l.Bridge != "" && !l.Forwarding:
		state += ", in bridge " + l.Bridge + ", which is not forwarding"
	case l.Bridge != "":
		state += ", in bridge " + l.Bridge
	case l.Source != nil:
		state += ", programs send from " + l.Source.Address.String()
	case l.Kind == control.KindTAP:
		state += ", in no bridge"
	}
	return " (" + state + ")"
}

func (p page) flows(flows []control.Flow, narrowed bool) {
	switch {
	case len(flows) == 0 && narrowed:
		fmt.Fprintln(p, "\nNo datagram has arrived for the group.")
	case len(flows) == 0:
		fmt.Fprintln(p, "\nNo multicast datagram has arrived.")
	}
	isRTCP := findRTCP(flows)
	namedTable(p, "ARRIVED FOR\tPORT\tFROM\tRATE\tPACKETS\tRTP\tWANTED", wantedFirst(flows), func(f control.Flow) string {
		losses, verdict := rtp(f.RTP), wanted(f)
		if isRTCP(f) {
			losses, verdict = "its RTCP", "not needed"
		}
		return fmt.Sprintf("%v\t%d\t%v\t%s\t%d\t%s\t%s", f.Group, f.Port, f.Source, rate(f), f.Packets, losses, verdict)
	}, func(f control.Flow) string { return f.Name })
}

// wantedFirst keeps the channels that were asked for in a table that is cut.
func wantedFirst(flows []control.Flow) []control.Flow {
	return slices.Concat(without(flows, func(f control.Flow) bool { return !f.Wanted }), without(flows, func(f control.Flow) bool { return f.Wanted }))
}

// findRTCP returns a test for the flows that no socket takes and none needs to: an
// RTP sender's reports, which go to the next port up (RFC 3550 §11).
func findRTCP(flows []control.Flow) func(control.Flow) bool {
	reports := map[netip.AddrPort]bool{}
	for _, f := range flows {
		if f.RTP != nil {
			reports[netip.AddrPortFrom(f.Group, f.Port+1)] = true
		}
	}
	return func(f control.Flow) bool {
		return len(f.Sockets) == 0 && f.RTP == nil && f.Port%2 == 1 && f.PacketRate < 5 && reports[netip.AddrPortFrom(f.Group, f.Port)]
	}
}

func rate(f control.Flow) string {
	if f.PacketRate == 0 {
		return fmt.Sprintf("idle for %v", f.Idle)
	}
	return fmt.Sprintf("%s, %.0f packets/s", bitRate(f.BitRate), max(1, f.PacketRate))
}

func bitRate(bits float64) string {
	units := []string{"bit", "kbit", "Mbit", "Gbit"}
	for bits >= 999.5 && len(units) > 1 {
		bits, units = bits/1000, units[1:]
	}
	return fmt.Sprintf("%.3g %s/s", bits, units[0])
}

func rtp(r *control.RTP) string {
	if r == nil {
		return "-"
	}
	text := fmt.Sprintf("%d lost, %d out of order", r.Lost, r.OutOfOrder)
	if r.Duplicates > 0 {
		text += fmt.Sprintf(", %d twice", r.Duplicates)
	}
	if r.Jumps > 0 {
		text += fmt.Sprintf(", %d jumped", r.Jumps)
	}
	return text
}

func wanted(f control.Flow) string {
	switch {
	case len(f.Sockets) > 0:
		return "yes"
	case f.Wanted:
		return "no socket has this port"
	}
	return "no"
}

func (p page) router(r *control.Router) {
	table(p, "LINK WANTS\tVERSION\tLEFT\tLAST REPORTER\tSOURCES", r.Groups, func(g control.RouterGroup) string {
		return fmt.Sprintf("%v\t%s\t%v\t%v\t%s", g.Group.Group, g.Compatibility, g.Left, g.LastReporter, p.filter(g.Filter))
	})
	var hosts []string
	for _, g := range r.Groups {
		for _, h := range g.Hosts {
			hosts = append(hosts, fmt.Sprintf("%v\t%v\t%s", h.Host, g.Group.Group, p.filter(h.Filter)))
		}
	}
	table(p, "HOST\tGROUP\tSOURCES", hosts, func(row string) string { return row })
}
