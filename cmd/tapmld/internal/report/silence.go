package report

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// silentAfter is how long a flow may pause and still count as arriving.
const silentAfter control.Seconds = 3

// silence is a joined group of which something is not arriving.
type silence struct {
	control.Joined
	source netip.Addr     // the source that is missed, if just some are
	ports  []uint16       // where it is missed
	last   *control.Flow  // the latest flow that it had, or nil
	others []control.Flow // the group's flows since then that no socket takes
	meant  *control.Flow  // one whose group and port, with no brackets, read as this group
}

// diagnose returns the lines that end the report. Of several silent groups, it
// tells of the one about which most is known.
func diagnose(s control.Status, only *joins.Channel) string {
	groups := s.Groups
	if only != nil {
		groups = Narrow(s, *only).Groups
	}
	flows := map[netip.Addr][]control.Flow{}
	for _, f := range without(s.Flows, findRTCP(s.Flows)) {
		flows[f.Group] = append(flows[f.Group], f)
	}
	var chosen silence
	joined, silent := 0, 0
	for _, g := range groups {
		if len(g.Ports) == 0 {
			continue
		}
		joined++
		if found, ok := findSilence(g, flows[g.Group.Group], s.Ports); ok {
			found.findMeant(flows)
			if silent++; silent == 1 || found.evidence() > chosen.evidence() {
				chosen = found
			}
		}
	}
	switch {
	case len(groups) == 0 && only != nil:
		return fmt.Sprintf("%v is not joined. Join it with: tapmld listen %[1]v", only.Group)
	case joined == 0:
		return ""
	case silent == 0:
		return "Every joined channel is arriving."
	}
	return finding{chosen.headline(silent - 1), likeliestCause(s, chosen)}.String()
}

// findSilence looks for a port, and then for a named source, that has no live flow.
// The instance's own ports are alternatives, so one of them will do.
func findSilence(g control.Joined, flows []control.Flow, ownPorts []uint16) (silence, bool) {
	for _, port := range g.Ports {
		ports := []uint16{port}
		if slices.Contains(ownPorts, port) {
			ports = without(g.Ports, func(p uint16) bool { return !slices.Contains(ownPorts, p) })
		}
		if s := (silence{Joined: g, ports: ports}); s.holds(flows) {
			return s, true
		}
	}
	for _, source := range g.Sources {
		if s := (silence{Joined: g, source: source, ports: g.Ports}); !excludes(g.Filter) && s.holds(flows) {
			return s, true
		}
	}
	return silence{}, false
}

// holds reports whether s is silent indeed, and if so gathers the evidence.
func (s *silence) holds(flows []control.Flow) bool {
	for i, f := range flows {
		ours := len(f.Sockets) > 0 && slices.Contains(s.ports, f.Port) && (!s.source.IsValid() || f.Source == s.source)
		if ours && f.Idle < silentAfter {
			return false
		} else if ours && (s.last == nil || f.Idle < s.last.Idle) {
			s.last = &flows[i]
		}
	}
	s.others = without(flows, func(f control.Flow) bool {
		blocked := excludes(s.Filter) && !f.Wanted // The user has asked for that.
		return len(f.Sockets) > 0 || blocked || s.last != nil && f.Idle >= min(s.last.Idle, silentAfter)
	})
	return true
}

func (s *silence) findMeant(flows map[netip.Addr][]control.Flow) {
	if meant, ok := withoutBrackets(s.Group.Group); ok && s.last == nil {
		if i := slices.IndexFunc(flows[meant.Addr()], func(f control.Flow) bool { return f.Port == meant.Port() }); i >= 0 {
			s.meant = &flows[meant.Addr()][i]
		}
	}
}

func (s silence) evidence() int {
	switch {
	case len(s.others) > 0 || s.meant != nil:
		return 2
	case s.last != nil:
		return 1
	}
	return 0
}

func (s silence) headline(more int) string {
	name, port := s.Group.Group.String(), uint16(0)
	if len(s.ports) == 1 {
		name, port = netip.AddrPortFrom(s.Group.Group, s.ports[0]).String(), s.ports[0]
	}
	if s.source.IsValid() {
		name += " from " + s.source.String()
	}
	if title := control.NameOf(s.Names, s.source, port); title != "" {
		name = fmt.Sprintf("%s (%s)", title, name)
	}
	text := name + " is silent"
	if s.last != nil {
		text = fmt.Sprintf("%s has been silent for %v", name, s.last.Idle)
	}
	if more == 1 {
		text += ". So is 1 other group"
	} else if more > 1 {
		text += fmt.Sprintf(". So are %d other groups; tapmld show GROUP tells of each", more)
	}
	return text
}
