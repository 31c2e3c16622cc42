package host

import (
	"bytes"
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/stack"
)

// sender is the socket of "tapmld send". It is netstack's own kind, which can be
// bound to the source that a channel names.
type sender struct {
	host  *stack.Host
	rules joins.Rules

	mu       sync.Mutex
	endpoint tcpip.Endpoint // nil until first used
	source   netip.Addr     // what endpoint is bound to
}

// Send implements control.Instance.
func (s *sender) Send(request control.Send) (sent control.Sent, err error) {
	if err := s.rules.CheckChannel(joins.Channel{Group: request.Group, Count: 1, Zone: request.Zone}); err != nil {
		return sent, err
	}
	hops := cmp.Or(request.HopLimit, 1)
	if hops < 0 || hops > 255 {
		return sent, fmt.Errorf("hop limit %d is not between 1 and 255", hops)
	}
	sent.Port = cmp.Or(request.Port, s.rules.Ports[0])
	to := tcpip.FullAddress{NIC: stack.NIC, Addr: tcpip.AddrFrom16(request.Group.As16()), Port: sent.Port}
	if sent.Source, err = s.chooseSource(request.Source, to.Addr); err != nil {
		return sent, err
	}
	if err := s.write(sent.Source, to, hops, request.Payload); err != nil {
		return sent, fmt.Errorf("send from %v to %v: %v", sent.Source, request.Group, err)
	}
	return sent, nil
}

func (s *sender) chooseSource(wanted *netip.Addr, group tcpip.Address) (netip.Addr, error) {
	if wanted != nil {
		if !slices.ContainsFunc(s.host.Addresses(), func(p netip.Prefix) bool { return p.Addr() == *wanted }) {
			return netip.Addr{}, fmt.Errorf("cannot send from %v, which is not an address of the instance; give it to run with --addr, or leave the source out", wanted)
		}
		return *wanted, nil
	}
	route, err := s.host.Stack().FindRoute(stack.NIC, tcpip.Address{}, group, header.IPv6ProtocolNumber, false)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("no address to send from; is %s up?", s.rules.Link)
	}
	defer route.Release()
	return netip.AddrFrom16(route.LocalAddress().As16()), nil
}

func (s *sender) write(source netip.Addr, to tcpip.FullAddress, hops int, payload []byte) tcpip.Error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if source != s.source {
		if err := s.bindLocked(source); err != nil {
			return err
		}
	}
	if err := s.endpoint.SetSockOptInt(tcpip.MulticastTTLOption, hops); err != nil {
		return err
	}
	_, err := s.endpoint.Write(bytes.NewReader(payload), tcpip.WriteOptions{To: &to})
	return err
}

func (s *sender) bindLocked(source netip.Addr) tcpip.Error {
	endpoint, err := s.host.Stack().NewEndpoint(header.UDPProtocolNumber, header.IPv6ProtocolNumber, new(waiter.Queue))
	if err != nil {
		return err
	}
	endpoint.SocketOptions().SetMulticastLoop(false) // Our own sockets should count only what has crossed the link.
	endpoint.SocketOptions().SetReuseAddress(true)   // A channel may come to need the port that it gets.
	if err := endpoint.Bind(tcpip.FullAddress{NIC: stack.NIC, Addr: tcpip.AddrFrom16(source.As16())}); err != nil {
		endpoint.Close()
		return err
	}
	if s.endpoint != nil {
		s.endpoint.Close()
	}
	s.endpoint, s.source = endpoint, source
	return nil
}
