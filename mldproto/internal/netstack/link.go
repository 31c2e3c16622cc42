package netstack

import (
	"errors"
	"fmt"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/pump"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// link is the way out of a NIC, for the inner endpoint and for the pump.
type link struct {
	stack.NetworkInterface
	id       tcpip.NICID
	loopback bool
	nic      *NIC
	stats    netstats
}

// ID and IsLoopback never change, and netstack asks for them with every packet.
// Answering here makes up for the extra call that its other questions cost.

func (l *link) ID() tcpip.NICID { return l.id }

func (l *link) IsLoopback() bool { return l.loopback }

// bars reports whether packets to a destination must not cross the link.
func (l *link) bars(destination addr.Addr) bool { return destination.IsNodeLocal() && !l.loopback }

// WritePacket gets what the stack sends or forwards, once it has been looped back.
func (l *link) WritePacket(r *stack.Route, pkt *stack.PacketBuffer) tcpip.Error {
	switch to, port := r.RemoteAddress(), l.nic.port.Load(); {
	case port != nil && port.answers != nil && (!isGroup(&to) || !port.Heeds(to.As16()) && !l.bars(to.As16())) && mayBeAnswer(pkt):
		port.answers.put(r, pkt)
		return nil
	case !isGroup(&to):
		return l.NetworkInterface.WritePacket(r, pkt)
	case l.bars(to.As16()):
		return nil
	}
	forwarded := l.nic.shareWithProxy(r, pkt)
	err := l.NetworkInterface.WritePacket(r, pkt)
	if _, busy := err.(*tcpip.ErrWouldBlock); busy && forwarded {
		return &tcpip.ErrNoBufferSpace{} // A socket would try again, and the other links would get each try.
	}
	return err
}

// WritePacketToRemote sends pending Reports ahead of a DAD probe. Behind a
// snooping switch, a rival's probe reaches us only once the solicited-node group
// is reported (RFC 3590 §4).
func (l *link) WritePacketToRemote(remote tcpip.LinkAddress, pkt *stack.PacketBuffer) tcpip.Error {
	ip := header.IPv6(pkt.NetworkHeader().Slice())
	if len(ip) >= header.IPv6MinimumSize && ip.SourceAddress() == header.IPv6Any && header.IsSolicitedNodeAddr(ip.DestinationAddress()) {
		l.nic.flush()
	}
	return l.NetworkInterface.WritePacketToRemote(remote, pkt)
}

// Write implements pump.Link. The packet is an MLD message.
func (l *link) Write(packet []byte) error {
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{
		ReserveHeaderBytes: int(l.MaxHeaderLength()) + wire.EnvelopeSize,
		Payload:            buffer.MakeWithData(packet[wire.EnvelopeSize:]),
	})
	defer pkt.DecRef()
	copy(pkt.NetworkHeader().Push(wire.EnvelopeSize), packet)
	pkt.NetworkProtocolNumber = header.IPv6ProtocolNumber

	err := l.NetworkInterface.WritePacketToRemote(header.EthernetAddressFromMulticastIPv6Address(header.IPv6(packet).DestinationAddress()), pkt)
	l.stats.countSent(header.ICMPv6(packet[wire.EnvelopeSize:]).Type(), err == nil)
	switch err.(type) {
	case nil:
		return nil
	case *tcpip.ErrNoBufferSpace, *tcpip.ErrWouldBlock:
		return fmt.Errorf("%w: %v", pump.ErrBusy, err)
	default:
		return errors.New(err.String())
	}
}
