package vxlan

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"sync/atomic"
	"syscall"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

// endpoint is an Ethernet link to one remote node, but for its Close.
//
// With only one node to send to, it does without Neighbor Discovery, whose cache
// would triple the memory of a peer. Unicast goes to the MAC that was heard last.
type endpoint struct {
	tunnel     *tunnel
	remote     *destination
	mtu        atomic.Uint32
	remoteMAC  atomic.Pointer[mac]
	dispatcher atomic.Pointer[netstack.NetworkDispatcher]
	onClose    atomic.Pointer[func()]
}

func newEndpoint(t *tunnel, remote netip.Addr) *endpoint {
	e := &endpoint{tunnel: t, remote: t.socket.destinationOf(remote)}
	e.mtu.Store(t.MTU)
	e.remoteMAC.Store(&mac{0xff, 0xff, 0xff, 0xff, 0xff, 0xff})
	return e
}

// deliver gives netstack a frame from the remote node. It owns v.
func (e *endpoint) deliver(v *buffer.View) {
	defer e.tunnel.tally.received.Add(1)
	f := frame(v.AsSlice())
	if f.source() != *e.remoteMAC.Load() {
		learned := f.source()
		e.remoteMAC.Store(&learned)
	}
	dispatcher := e.dispatcher.Load()
	if dispatcher == nil {
		v.Release()
		return
	}
	pkt := netstack.NewPacketBuffer(netstack.PacketBufferOptions{Payload: buffer.MakeWithView(v)})
	if pkt.PktType = tcpip.PacketHost; f.destination().isGroup() {
		pkt.PktType = tcpip.PacketMulticast
	}
	e.ParseHeader(pkt)
	(*dispatcher).DeliverNetworkPacket(header.IPv6ProtocolNumber, pkt)
	pkt.DecRef()
}

// removeNIC takes the link out of its stack, if it is in one. Netstack then calls Close.
func (e *endpoint) removeNIC() {
	if action := e.onClose.Swap(nil); action != nil && *action != nil {
		(*action)()
	}
}

// WritePackets implements netstack.LinkEndpoint. It waits if the PacketConn does.
func (e *endpoint) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	return e.writeEach(pkts.Len(), func(b *batch, i int) { b.addFrame(e.tunnel.VNI, pkts.AsSlice()[i]) })
}

// writeEach sends so many datagrams, which add makes, in as few batches as they fit.
func (e *endpoint) writeEach(count int, add func(b *batch, i int)) (sent int, _ tcpip.Error) {
	b, _ := batchPool.Get().(*batch)
	defer batchPool.Put(b)
	for sent < count {
		for b.bytes, b.ends = b.bytes[:0], b.ends[:0]; sent+len(b.ends) < count && !b.isFull(); {
			add(b, sent+len(b.ends))
		}
		n, err := e.writeBatch(b)
		if sent += n; err != nil {
			return sent, writeError(err)
		}
	}
	return sent, nil
}

func (e *endpoint) write(datagram []byte) error {
	_, err := e.writeBatch(batchOf(datagram))
	return err
}

func (e *endpoint) writeBatch(b *batch) (int, error) {
	n, err := e.tunnel.socket.write(b, e.remote)
	if e.tunnel.tally.sent.Add(uint64(n)); err != nil {
		e.tunnel.tally.drop(func(c *Counters) { c.WriteErrors, c.LastError = c.WriteErrors+1, err })
	}
	return n, err
}

// writeError returns only errors on which netstack's own forwarding does not panic.
func writeError(err error) tcpip.Error {
	if errors.Is(err, syscall.ENOBUFS) {
		return &tcpip.ErrNoBufferSpace{}
	}
	return &tcpip.ErrClosedForSend{}
}

// AddHeader implements netstack.LinkEndpoint.
func (e *endpoint) AddHeader(pkt *netstack.PacketBuffer) {
	to := e.macFor(pkt)
	ethernet := pkt.LinkHeader().Push(header.EthernetMinimumSize)
	copy(ethernet, to[:])
	copy(ethernet[len(to):], e.tunnel.mac[:])
	binary.BigEndian.PutUint16(ethernet[2*len(to):], uint16(pkt.NetworkProtocolNumber))
}

func (e *endpoint) macFor(pkt *netstack.PacketBuffer) (to mac) {
	if copy(to[:], pkt.EgressRoute.RemoteLinkAddress) == len(to) {
		return to
	}
	if group := pkt.EgressRoute.RemoteAddress; header.IsV6MulticastAddress(group) {
		return macOf(group)
	}
	return *e.remoteMAC.Load()
}

// ParseHeader implements netstack.LinkEndpoint.
func (*endpoint) ParseHeader(pkt *netstack.PacketBuffer) bool {
	_, ok := pkt.LinkHeader().Consume(header.EthernetMinimumSize)
	return ok
}

// Attach implements netstack.LinkEndpoint.
func (e *endpoint) Attach(dispatcher netstack.NetworkDispatcher) {
	if dispatcher == nil {
		e.dispatcher.Store(nil)
	} else {
		e.dispatcher.Store(&dispatcher)
	}
}

// IsAttached implements netstack.LinkEndpoint.
func (e *endpoint) IsAttached() bool { return e.dispatcher.Load() != nil }

// SetOnCloseAction implements netstack.LinkEndpoint.
func (e *endpoint) SetOnCloseAction(action func()) { e.onClose.Store(&action) }

// Wait implements netstack.LinkEndpoint. It is Close that waits.
func (*endpoint) Wait() {}

// MTU implements netstack.LinkEndpoint.
func (e *endpoint) MTU() uint32 { return e.mtu.Load() }

// SetMTU implements netstack.LinkEndpoint.
func (e *endpoint) SetMTU(mtu uint32) { e.mtu.Store(mtu) }

// LinkAddress implements netstack.LinkEndpoint. The MAC is chosen at random.
func (e *endpoint) LinkAddress() tcpip.LinkAddress { return e.tunnel.address }

// SetLinkAddress implements netstack.LinkEndpoint. It changes nothing.
func (*endpoint) SetLinkAddress(tcpip.LinkAddress) {}

// MaxHeaderLength implements netstack.LinkEndpoint.
func (*endpoint) MaxHeaderLength() uint16 { return header.EthernetMinimumSize }

// ARPHardwareType implements netstack.LinkEndpoint.
func (*endpoint) ARPHardwareType() header.ARPHardwareType { return header.ARPHardwareEther }

// Capabilities implements netstack.LinkEndpoint.
func (*endpoint) Capabilities() netstack.LinkEndpointCapabilities { return netstack.CapabilityNone }
