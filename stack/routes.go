package stack

import (
	"slices"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

// managed is the SourceHint of the routes that updateRoutes installs. It matches no
// address, so all it does is tell them from a user's routes that are the same.
var managed = header.IPv6Any

func routeOf(r tcpip.Route) route { return route{r.Destination, nextHop{r.NIC, r.Gateway}} }

// updateRoutes brings netstack's table up to date with the routers and the
// addresses. It leaves alone the static routes: those of New, and the user's.
func updateRoutes(n *nic, rs *routers) {
	addresses := n.assigned() // First, as it waits until netstack has read a whole advertisement.
	var static, installed []route
	for _, r := range n.stack.GetRouteTable() {
		if r.SourceHint == managed {
			installed = append(installed, routeOf(r))
		} else {
			static = append(static, routeOf(r))
		}
	}
	wanted := rs.usable(static)
	wanted = append(wanted, routesToSelf(addresses, slices.Concat(static, wanted))...)
	replaceRoutes(n.stack, installed, wanted)
}

// routesToSelf returns a route for each address that is not on the link by the
// other routes, so that the host needs no router to reach itself.
func routesToSelf(addresses []tcpip.AddressWithPrefix, others []route) (routes []route) {
	for _, a := range addresses {
		self := route{a.Address.WithPrefix().Subnet(), nextHop{nic: NIC}}
		if !slices.ContainsFunc(others, func(r route) bool { return r.via == self.via && r.covers(self) }) {
			routes = append(routes, self)
		}
	}
	return routes
}

// replaceRoutes moves as few routes as it can, and adds before it removes, so that
// no packet finds a gap. Netstack uses the first route to a prefix and adds behind
// the last, so a route moves back by being added again.
func replaceRoutes(s *netstack.Stack, installed, wanted []route) {
	stale := slices.Clone(installed)
	ahead := map[tcpip.Subnet][]route{} // the installed routes that can still keep their place
	for _, r := range installed {
		ahead[r.to] = append(ahead[r.to], r)
	}
	for _, r := range wanted {
		if i := slices.Index(ahead[r.to], r); i >= 0 {
			ahead[r.to] = ahead[r.to][i+1:]
			take(&stale, r)
		} else {
			delete(ahead, r.to)
			s.AddRoute(tcpip.Route{Destination: r.to, Gateway: r.via.address, NIC: r.via.nic, SourceHint: managed})
		}
	}
	s.RemoveRoutes(func(r tcpip.Route) bool { return r.SourceHint == managed && take(&stale, routeOf(r)) })
}

// take removes r from the list once, and reports whether it was there.
func take(list *[]route, r route) bool {
	i := slices.Index(*list, r)
	if i >= 0 {
		*list = slices.Delete(*list, i, i+1)
	}
	return i >= 0
}
