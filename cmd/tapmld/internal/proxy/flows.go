package proxy

import (
	"net"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

// flows returns what has arrived on the link since its device or its peer came.
func (l *link) flows() []control.Flow {
	l.mu.Lock()
	meter := l.meter
	l.mu.Unlock()
	if meter == nil {
		return nil
	}
	flows := meter.Flows()
	for i := range flows {
		flows[i].Link, flows[i].Sockets = l.name, []string{}
	}
	return flows
}

// gatherFlows returns the flows of all links, sorted. One is wanted if another link gets it.
func gatherFlows(links []*link, described []control.ProxyLink) []control.Flow {
	flows := []control.Flow{}
	for _, l := range links {
		flows = append(flows, l.flows()...)
	}
	slices.SortStableFunc(flows, control.Flow.Compare)
	byGroup := control.FlowsByGroup(flows)
	for _, l := range described {
		for _, g := range l.Groups {
			ofGroup := byGroup[g.Group]
			for i := range ofGroup {
				f := &ofGroup[i]
				f.Wanted = f.Wanted || f.Link != l.Name && g.Forwarded.Admits(f.Source)
			}
		}
	}
	return flows
}

// markLocalJoins finds the groups that the machine itself has joined on an interface. The
// proxy hears its Reports there, but the machine never hears what a packet socket sends.
func markLocalJoins(l *control.ProxyLink) {
	if l.Link.Kind != control.KindInterface || len(l.Groups) == 0 {
		return
	}
	device, err := net.InterfaceByName(l.Name)
	if err != nil {
		return // It has just gone.
	}
	joined, _ := device.MulticastAddrs() // If they cannot be read, none is marked.
	for _, a := range joined {
		group, _ := netip.ParseAddr(a.String()) // The zero address is no link's group.
		if i, ok := slices.BinarySearchFunc(l.Groups, group, func(g control.ProxyGroup, a netip.Addr) int { return g.Group.Compare(a) }); ok {
			l.Groups[i].Local = true
		}
	}
}
