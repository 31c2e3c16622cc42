package main

import (
	"net/netip"
	"os"
	"runtime"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/link/ethernet"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
)

// The names of the ways to forward in memory. Each figure is the CPU for a copy, in ns.
const (
	byNetstack = "netstack"
	queued     = "queued"      // the proxy, with a queue for each link
	unqueued   = "NonBlocking" // the proxy, on links that promise not to block
	withIdle   = "idle"        // unqueued, beside idleLinks that want another source

	idleLinks = 1000
)

// sink is a link that discards what it gets, and tells when a whole burst has come.
type sink struct {
	*channel.Endpoint
	size, burst, got int
	done             *sync.WaitGroup
}

func (s *sink) WritePackets(pkts stack.PacketBufferList) (int, tcpip.Error) {
	for _, pkt := range pkts.AsSlice() {
		if pkt.Size() != s.size {
			continue
		}
		if s.got++; s.got == s.burst {
			s.got = 0
			s.done.Done()
		}
	}
	return pkts.Len(), nil
}

// forwardJob copies bursts of packets between Ethernet links in memory. The next
// burst starts when all copies of the last are out, so a lost copy stops the job.
// The CPU is the whole process's, with its wake-ups and garbage collection.
type forwardJob struct{ burst int }

func (j forwardJob) measure(_ subject, links int) figures {
	bursts := max(1, 20_000/(links*j.burst))
	work := map[string]func(){}
	for _, way := range []string{byNetstack, queued, unqueued, withIdle} {
		work[way] = j.start(way, links)
	}
	time.Sleep(2 * time.Second) // Let the first Queries and Reports pass.
	time.AfterFunc(5*time.Minute, func() { verify(false, "a copy was lost") })

	var samples []figures
	for range max(3, min(15, 3_000_000/(bursts*links*j.burst))) {
		f := figures{}
		for way, burst := range work {
			runtime.GC()
			start := cpuTime(os.Getpid())
			for range bursts {
				burst()
			}
			f[way] = float64(cpuTime(os.Getpid())-start) / float64(bursts*j.burst*links)
		}
		samples = append(samples, f)
	}
	return medianOfEach(samples)
}

// start returns a function that forwards one burst.
func (j forwardJob) start(way string, links int) func() {
	s, idle := library, 0
	switch way {
	case byNetstack:
		s = stock
	case withIdle:
		idle = idleLinks
	}
	frame, done := lab.Datagram(nthSource(0), channelGroup, make([]byte, payloadSize)), new(sync.WaitGroup)
	input := channel.New(0, 1514, ownMAC)
	netstack := newStack(s, ethernet.New(input), ownAddress)
	var outputs []tcpip.NICID
	for id := nic + 1; len(outputs) < links+idle; id++ {
		ok(netstack.CreateNIC(id, ethernet.New(&sink{Endpoint: channel.New(0, 1514, ownMAC), size: len(frame), burst: j.burst, done: done})))
		for _, a := range []netip.Addr{ownAddress, nthSource(1)} { // Netstack forwards only from a global address.
			ok(netstack.AddProtocolAddress(id, tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: address(a).WithPrefix()}, stack.AddressProperties{}))
		}
		outputs = append(outputs, id)
	}
	if s == stock {
		routeByNetstack(netstack, outputs)
	} else {
		routeByProxy(netstack, outputs, links, way != queued)
	}
	return func() {
		done.Add(links)
		for range j.burst {
			inject(input, frame)
		}
		done.Wait()
	}
}

type noRouteEvents struct{}

func (noRouteEvents) OnMissingRoute(stack.MulticastPacketContext)                          {}
func (noRouteEvents) OnUnexpectedInputInterface(stack.MulticastPacketContext, tcpip.NICID) {}

func routeByNetstack(s *stack.Stack, outputs []tcpip.NICID) {
	_, err := s.EnableMulticastForwardingForProtocol(ipv6.ProtocolNumber, noRouteEvents{})
	ok(err)
	_, err = s.SetNICMulticastForwarding(nic, ipv6.ProtocolNumber, true)
	ok(err)
	route := stack.MulticastRoute{ExpectedInputInterface: nic}
	for _, id := range outputs {
		route.OutgoingInterfaces = append(route.OutgoingInterfaces, stack.MulticastRouteOutgoingInterface{ID: id})
	}
	ok(s.AddMulticastRoute(ipv6.ProtocolNumber, stack.UnicastSourceAndMulticastDestination{Source: address(nthSource(0)), Destination: address(channelGroup)}, route))
}

// routeByProxy has the first wanting outputs join the stream's source, and the
// others another source of its group.
func routeByProxy(s *stack.Stack, outputs []tcpip.NICID, wanting int, nonBlocking bool) {
	proxy := must(mldproto.StartProxy(s, mldproto.ProxyOptions{}))
	must(proxy.AddLink(nic, mldproto.ProxyLinkOptions{Upstream: true}))
	for i, id := range outputs {
		source := nthSource(0)
		if i >= wanting {
			source = nthSource(2)
		}
		join := mldproto.Membership{Group: channelGroup, Filter: mldproto.Include(source)}
		must(proxy.AddLink(id, mldproto.ProxyLinkOptions{NonBlocking: nonBlocking, Static: []mldproto.Membership{join}}))
	}
}
