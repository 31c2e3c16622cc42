//go:build unix

package mldproto_test

import (
	"fmt"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/link/ethernet"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

const benchSize = 1364

// sink is a link that discards what it gets, and tells when a whole burst has come.
type sink struct {
	*channel.Endpoint
	burst, got int
	done       *sync.WaitGroup
}

func (s *sink) WritePackets(pkts stack.PacketBufferList) (int, tcpip.Error) {
	for _, pkt := range pkts.AsSlice() {
		if pkt.Size() != header.EthernetMinimumSize+benchSize {
			continue
		}
		if s.got++; s.got == s.burst {
			s.got = 0
			s.done.Done()
		}
	}
	return pkts.Len(), nil
}

// forwarder sets a stack up to forward from its first NIC to some of the others.
type forwarder func(h *host, wanting, idle []tcpip.NICID)

func byNetstack(h *host, wanting, _ []tcpip.NICID) {
	_, err := h.stack.EnableMulticastForwardingForProtocol(ipv6.ProtocolNumber, noRouteEvents{})
	must(h, err)
	_, err = h.stack.SetNICMulticastForwarding(benchInput, ipv6.ProtocolNumber, true)
	must(h, err)
	route := stack.MulticastRoute{ExpectedInputInterface: benchInput}
	for _, id := range wanting {
		route.OutgoingInterfaces = append(route.OutgoingInterfaces, stack.MulticastRouteOutgoingInterface{ID: id})
	}
	must(h, h.stack.AddMulticastRoute(ipv6.ProtocolNumber, stack.UnicastSourceAndMulticastDestination{Source: address("a"), Destination: address("G")}, route))
}

func byProxy(nonBlocking bool) forwarder {
	return func(h *host, wanting, idle []tcpip.NICID) {
		p, err := mldproto.StartProxy(h.stack, plain)
		mldtest.Must(h, err)
		_, err = p.AddLink(benchInput, linkOptions{Upstream: true})
		mldtest.Must(h, err)
		for f, ids := range map[string][]tcpip.NICID{"IN a": wanting, "IN b": idle} {
			for _, id := range ids {
				_, err = p.AddLink(id, linkOptions{NonBlocking: nonBlocking, Static: []mldproto.Membership{membership("G", f)}})
				mldtest.Must(h, err)
			}
		}
	}
}

const benchInput = nic + 1

// BenchmarkForwarding compares the proxy with netstack's own multicast forwarding,
// between Ethernet links in memory. An op is one burst of packets, each copied to
// every link that wants it, and the next starts when all copies are out. Idle links
// want another source of the group. CPU time is the whole process's, so it takes in
// the making of each packet, the goroutines' wake-ups and the garbage collector.
func BenchmarkForwarding(b *testing.B) {
	for _, c := range []struct{ links, idle, burst int }{{1, 0, 64}, {1, 1000, 64}, {100, 0, 64}, {1000, 0, 64}, {1, 0, 1}, {100, 0, 1}, {1000, 0, 1}} {
		var peer float64
		for _, by := range []struct {
			name  string
			start forwarder
		}{{"netstack", byNetstack}, {"queued", byProxy(false)}, {"nonblocking", byProxy(true)}} {
			b.Run(fmt.Sprintf("links=%d/idle=%d/burst=%d/%s", c.links, c.idle, c.burst, by.name), func(b *testing.B) {
				h := newHost(b, setup{bare: true, stock: by.name == "netstack"})
				cost := measureForwarding(b, h, by.start, c.links, c.idle, c.burst)
				if b.ReportMetric(cost, "cpu-ns/copy"); by.name == "netstack" {
					peer = cost
				} else if peer != 0 {
					b.ReportMetric(cost/peer, "of-netstack")
				}
			})
		}
	}
}

func measureForwarding(b *testing.B, h *host, start forwarder, links, idle, burst int) (cpuPerCopy float64) {
	var done sync.WaitGroup
	var ids []tcpip.NICID
	var input *sink
	for id := benchInput + tcpip.NICID(links+idle); id >= benchInput; id-- {
		input = &sink{Endpoint: channel.New(0, 1514, ourMAC), burst: burst, done: &done}
		must(b, h.stack.CreateNIC(id, ethernet.New(input)))
		h.addAddress(id, ourLinkLocal)
		h.addAddress(id, "f") // Netstack forwards only from a global address.
		ids = append(ids, id)
	}
	start(h, ids[:links], ids[links:links+idle])
	h.clock.Advance(time.Minute)
	frame := framed(groupMAC, neighbourMAC, sized("a", "G", benchSize))

	runtime.GC()
	b.ResetTimer()
	began := cpuTime(b)
	for range b.N {
		done.Add(links)
		for range burst {
			pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(frame)})
			input.InjectInbound(ipv6.ProtocolNumber, pkt)
			pkt.DecRef()
		}
		done.Wait()
	}
	b.StopTimer()
	return float64(cpuTime(b)-began) / float64(b.N*burst*links)
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	mldtest.Must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
