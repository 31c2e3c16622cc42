package demo

import (
	"net"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/pipe"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// lastingEnd stays attached when its stack closes. The gateway answers the host's
// leaves just then, and netstack's pipe can panic at a write that meets a detach.
type lastingEnd struct{ *pipe.Endpoint }

func (e lastingEnd) Attach(dispatcher netstack.NetworkDispatcher) {
	if dispatcher != nil {
		e.Endpoint.Attach(dispatcher)
	}
}

// newMemoryNetwork puts a second netstack where the bridge would be. It is the
// querier, holds both sources, and sends what its table wants.
func newMemoryNetwork() (network, error) {
	hostEnd, gatewayEnd := pipe.New("", "", 1500)
	gateway, err := stack.New(gatewayEnd, stack.Options{
		Addresses: []netip.Prefix{querierAddress, netip.PrefixFrom(sourceA, 64), netip.PrefixFrom(sourceB, 64)},
		SkipDAD:   true,
	})
	if err != nil {
		return network{}, err
	}
	var router *mldproto.Router
	return network{
		description: "Two netstacks share an in-memory link: a gateway that is the MLDv2 querier, and a host.",
		link:        lastingEnd{hostEnd},
		close:       gateway.Close,
		startQuerier: func() (err error) {
			router, err = gateway.MLD().StartRouter(mldproto.RouterOptions{
				QueryResponseInterval:     responseInterval,
				LastListenerQueryInterval: lastListenerInterval,
			})
			return err
		},
		send: func(source netip.Addr, payload []byte) error {
			if !router.Wants(source, group) {
				return nil
			}
			from := tcpip.FullAddress{NIC: stack.NIC, Addr: tcpip.AddrFrom16(source.As16())}
			conn, err := gonet.DialUDP(gateway.Stack(), &from, nil, header.IPv6ProtocolNumber)
			if err != nil {
				return err
			}
			defer conn.Close()
			_, err = conn.WriteTo(payload, &net.UDPAddr{IP: group.AsSlice(), Port: port})
			return err
		},
	}, nil
}
