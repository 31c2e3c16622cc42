package main

import (
	"net/netip"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
)

// The jobs of this file compare the cost of a packet beside a long list with its cost
// beside a list of one.

// measureSockets gives each Conn on one port a source of its own.
func measureSockets(_ subject, sockets int) figures {
	work, payload := map[string]func(int){}, make([]byte, 2048)
	for name, n := range map[string]int{"one": 1, "many": sockets} {
		link := channel.New(0, 1500, "")
		netstack, inject := newStack(library, link, ownAddress), injector(link, n-1, 1)
		var conn *mldproto.Conn
		for i := range n {
			conn = must(mldproto.ListenUDP(netstack, lab.Port))
			check(conn.JoinSourceSpecificGroup(nic, channelGroup, nthSource(i)))
		}
		work[name] = func(i int) {
			inject(i)
			verify(must(conn.Read(payload)) == payloadSize, "a datagram was not delivered")
		}
	}
	return inTurns(100, 1000, work)
}

// measurePolicy forwards the last of the channels that the upstream link allows.
func measurePolicy(_ subject, channels int) figures {
	work := map[string]func(int){}
	for name, n := range map[string]int{"one": 1, "many": channels} {
		var allow []mldproto.Channels
		for group := channelGroup; len(allow) < n; group = group.Next() {
			allow = append([]mldproto.Channels{{Source: nthSource(0), Groups: netip.PrefixFrom(group, 128)}}, allow...)
		}
		input, done := channel.New(0, 1500, ""), new(sync.WaitGroup)
		netstack, inject := newStack(library, input, ownAddress), injector(input, 0, 1)
		ok(netstack.CreateNIC(nic+1, &sink{Endpoint: channel.New(0, 1500, ""), size: frameSize - 14, burst: 1, done: done}))
		ok(netstack.AddProtocolAddress(nic+1, tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: address(ownAddress).WithPrefix()}, stack.AddressProperties{}))
		proxy := must(mldproto.StartProxy(netstack, mldproto.ProxyOptions{}))
		must(proxy.AddLink(nic, mldproto.ProxyLinkOptions{Upstream: true, Allow: allow}))
		must(proxy.AddLink(nic+1, mldproto.ProxyLinkOptions{NonBlocking: true, AlwaysForward: true, Static: []mldproto.Membership{{Group: channelGroup, Filter: mldproto.Exclude()}}}))
		work[name] = func(i int) {
			done.Add(1)
			inject(i)
			done.Wait()
		}
	}
	return inTurns(100, 1000, work)
}
