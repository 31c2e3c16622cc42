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

// egress is the way out of a NIC, for the inner endpoint and for the pump.
type egress struct {
	stack.NetworkInterface
	id       tcpip.NICID
	loopback bool
	nic      *NIC
	stats    netstats
}

// ID and IsLoopback never change, and netstack asks for them with every packet.
// Answering here makes up for the extra call that its other questions cost.

func (e *egress) ID() tcpip.NICID { return e.id }

func (e *egress) IsLoopback() bool { return e.loopback }

// bars reports whether packets to a destination must not cross the link.
func (e *egress) bars(destination addr.Addr) bool { return destination.IsNodeLocal() && !e.loopback }

// WritePacket gets what the stack sends or forwards, once it has been looped back. With a
// hop limit of 0, a packet to a group is for this node alone.
func (e *egress) WritePacket(r *stack.Route, pkt *stack.PacketBuffer) tcpip.Error {
	switch to, f := r.RemoteAddress(), e.nic.Forwarder(); {
	case IsGroup(&to) && (e.bars(to.As16()) || !e.loopback && header.IPv6(pkt.NetworkHeader().Slice()).HopLimit() == 0):
		return nil
	case f != nil:
		return f.WriteOwn(r, pkt)
	}
	return e.NetworkInterface.WritePacket(r, pkt)
}

// WritePacketToRemote sends pending Reports ahead of a DAD probe. Behind a
// snooping switch, a rival's probe reaches us only once the solicited-node group
// is reported (RFC 3590 §4).
func (e *egress) WritePacketToRemote(remote tcpip.LinkAddress, pkt *stack.PacketBuffer) tcpip.Error {
	ip := header.IPv6(pkt.NetworkHeader().Slice())
	if len(ip) >= header.IPv6MinimumSize && ip.SourceAddress() == header.IPv6Any && header.IsSolicitedNodeAddr(ip.DestinationAddress()) {
		e.nic.Flush()
	}
	return e.NetworkInterface.WritePacketToRemote(remote, pkt)
}

// Write implements pump.Writer. The packet is an MLD message.
func (e *egress) Write(packet []byte) error {
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{
		ReserveHeaderBytes: int(e.MaxHeaderLength()) + wire.EnvelopeSize,
		Payload:            buffer.MakeWithData(packet[wire.EnvelopeSize:]),
	})
	defer pkt.DecRef()
	copy(pkt.NetworkHeader().Push(wire.EnvelopeSize), packet)
	pkt.NetworkProtocolNumber = header.IPv6ProtocolNumber

	err := e.NetworkInterface.WritePacketToRemote(header.EthernetAddressFromMulticastIPv6Address(header.IPv6(packet).DestinationAddress()), pkt)
	e.stats.countSent(header.ICMPv6(packet[wire.EnvelopeSize:]).Type(), err == nil)
	switch err.(type) {
	case nil:
		return nil
	case *tcpip.ErrNoBufferSpace, *tcpip.ErrWouldBlock:
		return fmt.Errorf("%w: %v", pump.ErrBusy, err)
	default:
		return errors.New(err.String())
	}
}
