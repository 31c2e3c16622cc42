package forward

import (
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto/internal/forward/queue"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// A link gets errorBurst errors at once, and then one each errorInterval (RFC 4443
// §2.4).
const (
	errorBurst    = 10
	errorInterval = 100 * time.Millisecond
)

// errorLimit is a token bucket. The zero value is full.
type errorLimit struct {
	mu     sync.Mutex
	fullAt tcpip.MonotonicTime
}

func (l *errorLimit) allow(now tcpip.MonotonicTime) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	owed := max(0, l.fullAt.Sub(now)) + errorInterval
	if owed > errorBurst*errorInterval {
		return false
	}
	l.fullAt = now.Add(owed)
	return true
}

// answerTooBig tells the source of a packet that does not fit the NIC narrow (RFC
// 4443 §3.2). The error goes back to the neighbour that the packet came from, so it
// needs no route. No source is asked to go below IPv6's minimum MTU.
func (p *packet) answerTooBig(mtu int, narrow *netstack.NIC) {
	back, mtu := p.from.link, max(mtu, header.IPv6MinimumMTU)
	if back == nil || p.size() <= mtu || p.answered.Swap(true) || !back.out.errors.allow(narrow.Protocol.Stack.Clock().NowMonotonic()) {
		return
	}
	source, ok := errorSource(header.IPv6(p.header[:]).SourceAddress(), back.NIC, narrow)
	if !ok {
		return
	}
	it := wrapPacket(p.tooBig(source, mtu))
	if it.Value.to = tcpip.LinkAddress(p.from.mac[:]); back.out.queue != nil {
		back.proxy.queues.Send(it, []*queue.Queue[packet]{back.out.queue})
		return
	}
	back.out.Write([]*item{it})
	freeItem(it)
}

// errorSource returns the address of in that suits a destination best. If that is
// link-local, which no router passes on, a wider one of out serves better.
func errorSource(destination tcpip.Address, in, out *netstack.NIC) (tcpip.Address, bool) {
	source, ok := sourceFor(in, destination)
	if !header.IsV6LinkLocalUnicastAddress(destination) && (!ok || header.IsV6LinkLocalUnicastAddress(source)) {
		if other, ok := sourceFor(out, destination); ok && !header.IsV6LinkLocalUnicastAddress(other) {
			return other, true
		}
	}
	return source, ok
}

func sourceFor(nic *netstack.NIC, destination tcpip.Address) (tcpip.Address, bool) {
	a := nic.IP.AcquireOutgoingPrimaryAddress(destination, tcpip.Address{}, false)
	if a == nil {
		return tcpip.Address{}, false
	}
	defer a.DecRef()
	return a.AddressWithPrefix().Address, true
}

// tooBig builds the error, with as much of the packet as the minimum MTU holds.
func (p *packet) tooBig(source tcpip.Address, mtu int) *buffer.View {
	whole := buffer.NewViewSize(header.IPv6MinimumMTU)
	ip, icmp := header.IPv6(whole.AsSlice()), header.ICMPv6(whole.AsSlice()[header.IPv6MinimumSize:])
	destination := header.IPv6(p.header[:]).SourceAddress()
	ip.Encode(&header.IPv6Fields{
		PayloadLength:     uint16(len(icmp)),
		TransportProtocol: header.ICMPv6ProtocolNumber,
		HopLimit:          64,
		SrcAddr:           source,
		DstAddr:           destination,
	})
	icmp.SetType(header.ICMPv6PacketTooBig)
	icmp.SetMTU(uint32(mtu))
	quoted := icmp.Payload()
	copy(quoted[copy(quoted, p.header[:]):], p.payload.AsSlice())
	icmp.SetChecksum(header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: icmp, Src: source, Dst: destination}))
	return whole
}
