package tapdev

import (
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// receiver turns the frames that are read into netstack's packets, and counts
// those that it drops.
type receiver struct {
	station    *station
	bare       bool // netstack gets no Ethernet header, as the link has none
	handedUp   bool // the frame in hand came in by an interface, rather than left by it
	dispatcher atomic.Pointer[stack.NetworkDispatcher]

	burst burst

	otherVLAN, malformed, looped atomic.Uint64
	lastVLAN                     atomic.Uint32
}

// receive takes a frame with the work that the kernel left undone on it, and the
// VLAN of a tag that the kernel took off. It may overwrite the frame, and does not
// keep it.
func (r *receiver) receive(tagged []byte, undone offload, vlan uint16) {
	frame := tagged
	if vlan == 0 {
		frame, vlan = untag(tagged)
		undone.checksumStart -= len(tagged) - len(frame)
	}
	if vlan != 0 {
		r.lastVLAN.Store(uint32(vlan))
		r.otherVLAN.Add(1)
	} else if len(frame) < atIP || !undone.finish(frame, r.deliver) {
		r.malformed.Add(1)
	}
}

func (r *receiver) deliver(frame []byte) {
	dispatcher, self := r.dispatcher.Load(), r.station.get()
	if dispatcher == nil {
		return
	}
	var kind tcpip.PacketType
	switch to := [6]byte(frame); {
	case to == [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}:
		kind = tcpip.PacketBroadcast
	case to[0]&1 != 0:
		kind = tcpip.PacketMulticast
	case to == self.mac:
		kind = tcpip.PacketHost
	default:
		return // Flooded by a bridge. A stack that forwards would duplicate it.
	}
	if isLooped(frame, self) {
		r.looped.Add(1)
		return
	}
	protocol, headerSize := tcpip.NetworkProtocolNumber(etherType(frame)), atIP
	if r.bare {
		frame, headerSize = frame[atIP:], 0
	} else if r.handedUp && [6]byte(frame[atSourceMAC:]) == self.kernel {
		kind = tcpip.PacketOutgoing // The interface made it, as a bridge does its Queries.
	}

	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(frame)})
	pkt.PktType, pkt.Owner = kind, &r.burst
	pkt.LinkHeader().Consume(headerSize)
	(*dispatcher).DeliverNetworkPacket(protocol, pkt)
	pkt.DecRef()
}

// isLooped reports whether the link has handed one of our own frames back. The
// messages of duplicate address detection always pass: they are how another node
// with our MAC is found (RFC 4862 appendix A), and netstack knows its own probes.
func isLooped(frame []byte, self *identity) bool {
	if [6]byte(frame[atSourceMAC:]) != self.mac || self.shared {
		return false
	}
	kind := icmpType(frame)
	return kind != header.ICMPv6NeighborSolicit && kind != header.ICMPv6NeighborAdvert
}
