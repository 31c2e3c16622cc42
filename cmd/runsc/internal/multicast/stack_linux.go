package multicast

import (
	"log/slog"
	"maps"
	"slices"

	"gvisor.dev/gvisor/pkg/log"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

var mldOptions = mldproto.Options{
	Limits: mldproto.Limits{MaxSources: maxSources},
	Logger: slog.New(slog.NewTextHandler(runscLog{}, nil)),
}

// NewIPv6 takes the place of ipv6.NewProtocol.
func NewIPv6(s *stack.Stack) stack.NetworkProtocol {
	protocol, err := mldproto.NewProtocolWithOptions(ipv6.Options{}, mldOptions)
	if err != nil {
		panic(err) // The options are constant.
	}
	return protocol(s)
}

// NewUDP takes the place of udp.NewProtocol.
func NewUDP(s *stack.Stack) stack.TransportProtocol { return mldproto.NewUDPProtocol(s) }

// runscLog keeps warnings off standard error, which belongs to the guest.
type runscLog struct{}

func (runscLog) Write(line []byte) (int, error) {
	log.Warningf("MLD: %s", line)
	return len(line), nil
}

// routeTo returns the link of the first route to a group, or zero.
func routeTo(s *stack.Stack, group tcpip.Address) tcpip.NICID {
	for _, route := range s.GetRouteTable() {
		if route.Destination.Contains(group) && s.CheckNIC(route.NIC) {
			return route.NIC
		}
	}
	return 0
}

// Routes returns a route to all groups for each link that has IPv6. Linux keeps
// these in its local table, which runsc does not copy. Without them, a guest with no
// default route would have to name an interface to join a group or send to one.
func Routes(s *stack.Stack) (routes []tcpip.Route) {
	groups := tcpip.AddressWithPrefix{Address: tcpip.AddrFrom16([16]byte{0xff}), PrefixLen: 8}.Subnet()
	isIPv6 := func(a tcpip.ProtocolAddress) bool { return a.Protocol == ipv6.ProtocolNumber }
	nics := s.NICInfo()
	for _, id := range slices.Sorted(maps.Keys(nics)) {
		if nic := nics[id]; !nic.Flags.Loopback && slices.ContainsFunc(nic.ProtocolAddresses, isIPv6) {
			routes = append(routes, tcpip.Route{Destination: groups, NIC: id})
		}
	}
	return routes
}
