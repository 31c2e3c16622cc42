package tapdev

import (
	"errors"
	"fmt"
	"io"
	"syscall"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// maxFrame holds the largest MTU with an Ethernet header and a VLAN tag.
const maxFrame = 65535 + header.EthernetMinimumSize + 4

// read hands frames to the stack until the device is closed or gone.
func (d *Device) read() {
	next := d.newFrameReader()
	for {
		frame, err := next()
		if err == nil {
			d.deliver(frame)
		} else if !d.survives(err) {
			// After Close, this error comes second and is not kept.
			d.end(fmt.Errorf("TAP %q: %w (%w)", d.name, ErrGone, err))
			return
		}
	}
}

// survives reports whether a read error is about one packet. On a socket with no
// connection, an empty packet reads as the end of the file.
func (d *Device) survives(err error) bool {
	return d.connectionless && (errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ENETDOWN))
}

func (d *Device) deliver(frame []byte) {
	dispatcher := d.dispatcher.Load()
	if dispatcher == nil || len(frame) < header.EthernetMinimumSize {
		return
	}
	var kind tcpip.PacketType
	switch to := [6]byte(frame); {
	case to == [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}:
		kind = tcpip.PacketBroadcast
	case to[0]&1 != 0:
		kind = tcpip.PacketMulticast
	case to == *d.mac.Load():
		kind = tcpip.PacketHost
	default:
		return // Flooded by a bridge. A stack that forwards would duplicate it.
	}

	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(frame)})
	pkt.PktType = kind
	d.ParseHeader(pkt)
	(*dispatcher).DeliverNetworkPacket(header.Ethernet(frame).Type(), pkt)
	pkt.DecRef()
}

// WritePackets implements stack.LinkEndpoint.
func (d *Device) WritePackets(pkts stack.PacketBufferList) (int, tcpip.Error) {
	for i, pkt := range pkts.AsSlice() {
		frame := pkt.ToView()
		_, err := d.file.Write(frame.AsSlice())
		frame.Release()
		if err != nil {
			return i, writeError(err)
		}
	}
	return pkts.Len(), nil
}

// writeError keeps to the three errors that netstack's forwarding knows: it
// panics on any other.
func writeError(err error) tcpip.Error {
	switch {
	case errors.Is(err, syscall.ENOBUFS), errors.Is(err, syscall.ENOMEM):
		return &tcpip.ErrNoBufferSpace{}
	case errors.Is(err, syscall.EMSGSIZE):
		return &tcpip.ErrMessageTooLong{}
	default: // The device is down, gone or closed.
		return &tcpip.ErrClosedForSend{}
	}
}

// MaxHeaderLength implements stack.LinkEndpoint.
func (d *Device) MaxHeaderLength() uint16 { return header.EthernetMinimumSize }

// AddHeader implements stack.LinkEndpoint.
func (d *Device) AddHeader(pkt *stack.PacketBuffer) {
	eth := pkt.LinkHeader().Push(header.EthernetMinimumSize)
	copy(eth[:6], pkt.EgressRoute.RemoteLinkAddress)
	copy(eth[6:], d.mac.Load()[:])
	eth[12], eth[13] = byte(pkt.NetworkProtocolNumber>>8), byte(pkt.NetworkProtocolNumber)
}

// ParseHeader implements stack.LinkEndpoint.
func (d *Device) ParseHeader(pkt *stack.PacketBuffer) bool {
	_, ok := pkt.LinkHeader().Consume(header.EthernetMinimumSize)
	return ok
}
