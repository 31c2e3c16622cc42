package proxy

import (
	"net/netip"
	"slices"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// Status implements control.Instance.
func (in *instance) Status(depth control.Depth) control.Status {
	status := control.Status{Groups: []control.Joined{}}
	proxy := &control.Proxy{Links: []control.ProxyLink{}}
	entries, seriesOf, series := in.roster.series()
	for _, e := range entries {
		l, p := in.describe(e, depth)
		if l.Role == control.RoleUpstream {
			status = in.describeUpstream(l, p, depth)
		}
		if addTo(seriesOf[e], l); l.Present || l.Role != control.RolePeer {
			proxy.Links = append(proxy.Links, l)
		}
	}
	slices.SortStableFunc(proxy.Links, func(a, b control.ProxyLink) int { return peerAddress(a).Compare(peerAddress(b)) })
	for _, s := range series {
		proxy.Series = append(proxy.Series, *s)
	}
	status.Addresses, status.Ports, status.Sockets, status.Flows = control.List(status.Addresses), []uint16{}, []control.Socket{}, []control.Flow{}
	status.Proxy, status.Counters = proxy, map[string]uint64{}
	if in.hub != nil {
		proxy.Hub, status.Counters = in.hub.status()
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

func (in *instance) describe(e *entry, depth control.Depth) (control.ProxyLink, *port) {
	now := time.Now()
	e.observe(now)
	p, counters := e.read()
	l := control.ProxyLink{Name: e.name, Role: e.role, Counters: counters, Drops: e.losses.describe(now, control.PacketsDropped, counters)}
	e.rates.describe(&l)
	if l.Addresses, l.Groups, l.Problem = []netip.Prefix{}, []control.ProxyGroup{}, e.problem(); p == nil {
		return l, nil
	}
	s := p.Summary()
	if depth == control.Whole {
		s = p.Snapshot()
	}
	l.Present, l.Forwarding, l.Groups = true, s.Forwarding, control.Map(s.Groups, in.describeGroup)
	l.MAC, l.MTU, l.Addresses = p.endpoint.LinkAddress().String(), int(p.endpoint.MTU()), control.List(p.Addresses())
	if l.Link.Kind = control.KindVXLAN; p.device != nil {
		l.Link = p.device.Status()
	}
	if router := p.Router(); router != nil {
		l.Router = control.NewRouter(control.Read(router, depth))
	}
	if d := s.LastDrop; d != nil {
		l.LastDrop = &control.DroppedPacket{Source: d.Source, Group: d.Group, Reason: string(d.Reason)}
	}
	return l, p
}

func (in *instance) describeGroup(g mldproto.ProxyGroup) control.ProxyGroup {
	return control.ProxyGroup{
		Group:     g.Group,
		Wanted:    control.NewFilter(g.Wanted),
		Forwarded: control.NewFilter(g.Forwarded),
		Refused:   string(g.Refused),
		Static:    g.Static,
		SSM:       in.rules.IsSSM(g.Group),
	}
}

// describeUpstream describes the proxy as the host that it is on that link.
func (in *instance) describeUpstream(l control.ProxyLink, p *port, depth control.Depth) control.Status {
	status := control.Status{Groups: []control.Joined{}}
	if p != nil {
		status = control.NewStatus(control.Read(p.Interface(), depth))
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
