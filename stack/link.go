package stack

import (
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack/internal/packet"
)

// hostLink stands between netstack and the user's link. It shows autoconfig the
// messages that netstack does not tell of, applies the advertised MTU, and hands
// back what the host sends to itself.
//
// Netstack's HandleLocal option would do the last. But it looks up the source of
// every packet received, and a promiscuous NIC then drops them all.
type hostLink struct {
	netstack.LinkEndpoint
	nic    *nic
	config *autoconfig
	waited atomic.Bool
}

// MTU implements netstack.LinkEndpoint.
func (l *hostLink) MTU() uint32 { return l.config.mtu.get() }

// SupportedGSO implements netstack.GSOEndpoint, which embedding would hide.
func (l *hostLink) SupportedGSO() netstack.SupportedGSO {
	if link, ok := l.LinkEndpoint.(netstack.GSOEndpoint); ok {
		return link.SupportedGSO()
	}
	return netstack.GSONotSupported
}

// GSOMaxSize implements netstack.GSOEndpoint.
func (l *hostLink) GSOMaxSize() uint32 {
	if link, ok := l.LinkEndpoint.(netstack.GSOEndpoint); ok {
		return link.GSOMaxSize()
	}
	return 0
}

// gatherer is the Owner of a proxy's copy that is one of a batch. It takes the copies back
// once they have passed the NIC, and writes them to the link in one call.
type gatherer interface {
	Gather(netstack.LinkWriter, *netstack.PacketBuffer)
}

// discipline is the NIC's way to its link. It queues nothing.
type discipline struct{ link *hostLink }

// WritePacket implements netstack.QueueingDiscipline.
func (d discipline) WritePacket(pkt *netstack.PacketBuffer) tcpip.Error {
	if batch, ok := pkt.Owner.(gatherer); ok {
		batch.Gather(d.link.LinkEndpoint, pkt)
		return nil
	}
	var one netstack.PacketBufferList
	one.PushBack(pkt)
	_, err := d.link.WritePackets(one)
	return err
}

// Close implements netstack.QueueingDiscipline.
func (discipline) Close() {}

// WritePackets implements netstack.LinkEndpoint.
func (l *hostLink) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	if pkts.Len() != 1 { // The NIC has no queue, so it writes one at a time.
		return l.LinkEndpoint.WritePackets(pkts)
	}
	pkt := pkts.AsSlice()[0]
	if pkt.NetworkPacketInfo.IsForwardedPacket && header.IsMulticastEthernetAddress(pkt.EgressRoute.RemoteLinkAddress) {
		return l.LinkEndpoint.WritePackets(pkts) // A gateway's copies are spared the closer look.
	}
	ip := header.IPv6(pkt.NetworkHeader().Slice())
	if len(ip) < header.IPv6MinimumSize { // Netstack did not build it.
		return l.LinkEndpoint.WritePackets(pkts)
	}
	switch to := ip.DestinationAddress(); {
	case header.IsSolicitedNodeAddr(to):
		return l.writeSolicitation(pkts)
	case header.IsV6MulticastAddress(to):
	case l.nic.isAssigned(to):
		return l.loopBack(pkt)
	case pkt.EgressRoute.NextHop.Len() != 0:
		l.config.sendingThroughRouter(to)
	}
	return l.LinkEndpoint.WritePackets(pkts)
}

func (l *hostLink) writeSolicitation(pkts netstack.PacketBufferList) (n int, err tcpip.Error) {
	pkt := pkts.AsSlice()[0]
	view := netstack.PayloadSince(pkt.NetworkHeader())
	m, ok := parseNDP(view.AsSlice())
	view.Release()
	switch {
	case !ok || m.kind != header.ICMPv6NeighborSolicit:
	case m.from == header.IPv6Any:
		err = l.config.prober.insist(m.target, func() (err tcpip.Error) {
			n, err = l.LinkEndpoint.WritePackets(pkts)
			return err
		})
		return n, err
	case l.nic.isAssigned(m.target): // One of our addresses looks for another.
		return l.loopBack(pkt)
	}
	return l.LinkEndpoint.WritePackets(pkts)
}

func (l *hostLink) loopBack(out *netstack.PacketBuffer) (int, tcpip.Error) {
	in := netstack.NewPacketBuffer(netstack.PacketBufferOptions{Payload: netstack.BufferSince(out.NetworkHeader())})
	defer in.DecRef()
	in.RXChecksumValidated = true // It may have been left for the link to fill in.
	l.nic.ip.HandlePacket(in)
	return 1, nil
}

// Attach implements netstack.LinkEndpoint. It leaves detaching to Close. A link may
// then wait for its reader, and netstack holds a lock that the reader may need.
func (l *hostLink) Attach(dispatcher netstack.NetworkDispatcher) {
	if dispatcher != nil {
		l.LinkEndpoint.Attach(&ndpTap{dispatcher, l.config})
	}
}

// Wait implements netstack.LinkEndpoint. It leaves waiting to Close, for the same reason.
func (l *hostLink) Wait() { l.waited.Store(true) }

// Close implements netstack.LinkEndpoint. Netstack calls it once the NIC is gone,
// and holds no lock.
func (l *hostLink) Close() {
	l.LinkEndpoint.Attach(nil)
	if l.waited.Load() {
		l.LinkEndpoint.Wait()
	}
	l.LinkEndpoint.Close()
}

// ndpTap is netstack as the user's link sees it.
type ndpTap struct {
	netstack.NetworkDispatcher
	config *autoconfig
}

// DeliverNetworkPacket implements netstack.NetworkDispatcher.
func (t *ndpTap) DeliverNetworkPacket(protocol tcpip.NetworkProtocolNumber, pkt *netstack.PacketBuffer) {
	if protocol == header.IPv6ProtocolNumber && mayBeDiscovery(pkt) {
		ip, _ := pkt.Data().PullUp(pkt.Data().Size())
		if isMRDSolicitation(ip) {
			t.config.advertiser.solicited()
		} else if m, ok := parseNDP(ip); ok && !t.config.receive(m) {
			return
		}
	}
	t.NetworkDispatcher.DeliverNetworkPacket(protocol, pkt)
}

// mayBeDiscovery is all that a datagram pays, so it reads one byte where it lies.
func mayBeDiscovery(pkt *netstack.PacketBuffer) bool {
	is := func(at int, want uint8) bool {
		b := packet.Span(pkt, pkt.HeaderSize()+at)
		return len(b) > 0 && b[0] == want
	}
	const hopByHop, lastOfAllRouters = uint8(header.IPv6HopByHopOptionsExtHdrIdentifier), 2
	next := packet.Span(pkt, pkt.HeaderSize()+header.IPv6NextHeaderOffset)
	return len(next) > 0 && (next[0] == uint8(header.ICMPv6ProtocolNumber) || next[0] == hopByHop && is(header.IPv6MinimumSize-1, lastOfAllRouters))
}
