package netstack

import (
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto/internal/fanout"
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
func (t *transit) answerTooBig(mtu int, narrow *NIC) {
	back, mtu := t.from.port, max(mtu, header.IPv6MinimumMTU)
	if back == nil || t.size() <= mtu || t.answered.Swap(true) || !back.out.errors.allow(narrow.protocol.stack.Clock().NowMonotonic()) {
		return
	}
	source, ok := errorSource(header.IPv6(t.header[:]).SourceAddress(), back.NIC, narrow)
	if !ok {
		return
	}
	item := wrapPacket(t.tooBig(source, mtu))
	if item.Value.to = tcpip.LinkAddress(t.from.mac[:]); back.out.queue != nil {
		back.proxy.queues.Send(item, []*fanout.Queue[transit]{back.out.queue})
		return
	}
	back.out.Write([]*parcel{item})
	freeParcel(item)
}

// errorSource returns the address of in that suits a destination best. If that is
// link-local, which no router passes on, a wider one of out serves better.
func errorSource(destination tcpip.Address, in, out *NIC) (tcpip.Address, bool) {
	source, ok := in.sourceFor(destination)
	if !header.IsV6LinkLocalUnicastAddress(destination) && (!ok || header.IsV6LinkLocalUnicastAddress(source)) {
		if other, ok := out.sourceFor(destination); ok && !header.IsV6LinkLocalUnicastAddress(other) {
			return other, true
		}
	}
	return source, ok
}

func (nic *NIC) sourceFor(destination tcpip.Address) (tcpip.Address, bool) {
	a := nic.ip.AcquireOutgoingPrimaryAddress(destination, tcpip.Address{}, false)
	if a == nil {
		return tcpip.Address{}, false
	}
	defer a.DecRef()
	return a.AddressWithPrefix().Address, true
}

// tooBig builds the error, with as much of the packet as the minimum MTU holds.
func (t *transit) tooBig(source tcpip.Address, mtu int) *buffer.View {
	whole := buffer.NewViewSize(header.IPv6MinimumMTU)
	ip, icmp := header.IPv6(whole.AsSlice()), header.ICMPv6(whole.AsSlice()[header.IPv6MinimumSize:])
	destination := header.IPv6(t.header[:]).SourceAddress()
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
	copy(quoted[copy(quoted, t.header[:]):], t.payload.AsSlice())
	icmp.SetChecksum(header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: icmp, Src: source, Dst: destination}))
	return whole
}
