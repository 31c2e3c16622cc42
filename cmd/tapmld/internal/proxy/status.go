package proxy

import (
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// Status implements control.Instance.
func (in *instance) Status(depth control.Depth) control.Status {
	status := control.Status{Groups: []control.Joined{}}
	proxy := &control.Proxy{Links: []control.ProxyLink{}}
	links, series := in.links.withSeries()
	peers := 0
	for _, l := range links {
		s, nic := l.status()
		if nic != nil {
			in.describeMLD(&s, nic, depth)
		}
		if depth == control.Whole && l.role != control.RoleUpstream {
			s.OlderQuerier = l.olderQuerier()
			markLocalJoins(&s)
		}
		addTo(series[l.label], s)
		switch {
		case l.role == control.RoleUpstream:
			status = in.describeUpstream(s, nic, depth)
		case l.role == control.RolePeer && nic == nil:
			continue // It is just coming or going.
		case l.role == control.RolePeer:
			peers++
		}
		proxy.Links = append(proxy.Links, s)
	}
	slices.SortStableFunc(proxy.Links, func(a, b control.ProxyLink) int { return peerAddress(a).Compare(peerAddress(b)) })
	for _, s := range series {
		proxy.Series = append(proxy.Series, *s)
	}
	status.Addresses, status.Ports, status.Sockets, status.Flows = control.List(status.Addresses), []uint16{}, []control.Socket{}, []control.Flow{}
	if depth == control.Whole {
		status.Flows = gatherFlows(links, proxy.Links)
	}
	status.Proxy, status.Counters = proxy, map[string]uint64{}
	if in.hub != nil {
		proxy.Hub, status.Counters = in.hub.observe()
		proxy.Hub.Peers = peers
	}
	return status
}

// peerAddress is zero for a device, which so keeps its place before the peers.
func peerAddress(l control.ProxyLink) (a netip.Addr) {
	if l.Role == control.RolePeer {
		a, _ = netip.ParseAddr(l.Name) // The name was made from an address.
	}
	return a
}

func (in *instance) describeMLD(l *control.ProxyLink, nic *stack.GatewayLink, depth control.Depth) {
	s := nic.Summary()
	if depth == control.Whole {
		s = nic.Snapshot()
	}
	l.Forwarding, l.Groups, l.Addresses = s.Forwarding, control.Map(s.Groups, in.describeGroup), control.List(nic.Addresses())
	if router := nic.Router(); router != nil {
		l.Router = control.NewRouter(control.Read(router, depth))
	}
	if d := s.LastDrop; d != nil {
		l.LastDrop = &control.DroppedPacket{Source: d.Source, Group: d.Group, Reason: string(d.Reason)}
	}
}

func (in *instance) describeGroup(g mldproto.ProxyGroup) control.ProxyGroup {
	return control.ProxyGroup{
		Group:     g.Group,
		Wanted:    control.NewFilter(g.Wanted),
		Forwarded: control.NewFilter(g.Forwarded),
		Refused:   string(g.Refused),
		Static:    g.Static,
		SSM:       in.rules.IsSSM(g.Group),
		Reflected: slices.Contains(*in.reflected.Load(), g.Group),
	}
}

// describeUpstream describes the proxy as the host that it is on that link.
func (in *instance) describeUpstream(l control.ProxyLink, nic *stack.GatewayLink, depth control.Depth) control.Status {
	status := control.Status{Groups: []control.Joined{}}
	if nic != nil {
		status = control.NewStatus(control.Read(nic.Interface(), depth))
	}
	for i, g := range status.Groups {
		status.Groups[i].SSM = in.rules.IsSSM(g.Group.Group)
	}
	status.TAP, status.Link, status.MAC, status.MTU, status.Addresses = l.Name, l.Link, l.MAC, l.MTU, l.Addresses
	return status
}

func addTo(s *control.Series, l control.ProxyLink) {
	sum(s.Counters, l.Counters)
	if state := l.Link.LinkState; l.Present && (state == nil || state.Up && state.Carrier) {
		s.Up++
	}
	if l.Forwarding {
		s.Forwarding++
	}
	if l.Router != nil {
		if s.Groups += l.Router.GroupCount; l.Router.Querier {
			s.Querier++
		}
	}
}
