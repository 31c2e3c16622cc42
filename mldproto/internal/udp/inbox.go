package udp

import (
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/fifo"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
)

// Headers is what the headers of a datagram say.
type Headers struct {
	Source, Destination addr.Addr
	NIC                 tcpip.NICID
	Length              int32 // of the payload
	SourcePort          uint16
	HopLimit            uint8
}

// headersOf returns what ip and the UDP header behind it say of a datagram.
func headersOf(ip netstack.IPHeader, u header.UDP, nic tcpip.NICID, length int) Headers {
	return Headers{ip.Source(), ip.Destination(), nic, int32(length), u.SourcePort(), header.IPv6(ip).HopLimit()}
}

// Inbox is a socket's queue of datagrams, in the place of netstack's. It counts
// them as netstack's does, but keeps copies and allocates nothing.
type Inbox struct {
	options *tcpip.SocketOptions // for the size of the queue
	stats   tcpip.UDPStats
	wake    chan<- struct{} // gets a value, if it has room, when the queue ceases to be empty

	mu     sync.Mutex
	queue  fifo.Queue[Headers]
	bytes  int64
	divert func(Headers, []byte) bool // nil for none
	idle   bool                       // the last Take found nothing, so the reader is done with all before
}

const (
	// entryCost is the memory of a datagram's place in the queue's ring, and of the
	// spare place that comes with it when the ring doubles.
	entryCost = 2 * 48

	// ordinarySize is the payload beside which entryCost no longer matters.
	ordinarySize = 512
)

// charge is what a datagram counts for. Netstack counts only the payload, and so
// takes any number of empty ones. Here a small one pays for its entry too.
func (h *Headers) charge() int64 {
	return int64(max(h.Length, min(h.Length+entryCost, ordinarySize)))
}

// receive takes a datagram that netstack has parsed, but not checked.
func (in *Inbox) receive(pkt *stack.PacketBuffer) {
	payload, _ := pkt.Data().PullUp(pkt.Data().Size()) // This comes first, as it may move the headers.
	ip, u := netstack.IPHeader(pkt.NetworkHeader().Slice()), header.UDP(pkt.TransportHeader().Slice())
	h := headersOf(ip, u, pkt.NICID, len(payload))
	lengthValid, checksumValid := header.UDPValid(u, func() uint16 { return checksum.Checksum(payload, 0) }, uint16(len(payload)),
		header.IPv6ProtocolNumber, tcpip.AddrFrom16(h.Source), tcpip.AddrFrom16(h.Destination), pkt.RXChecksumValidated)
	switch {
	case !lengthValid:
		in.stats.MalformedPacketsReceived.Increment()
	case !checksumValid:
		in.stats.ChecksumErrors.Increment()
	default:
		in.put(&h, payload)
	}
}

func (in *Inbox) put(h *Headers, payload []byte) {
	in.stats.PacketsReceived.Increment()
	in.mu.Lock()
	if in.divert != nil && in.idle && in.bytes == 0 && in.divert(*h, payload) {
		in.mu.Unlock()
		return
	}
	if in.bytes >= in.options.GetReceiveBufferSize() {
		in.mu.Unlock()
		in.stats.ReceiveBufferErrors.Increment()
		return
	}
	wasEmpty := in.bytes == 0
	in.queue.Push(*h, payload)
	in.bytes += h.charge()
	in.mu.Unlock()
	if wasEmpty {
		select {
		case in.wake <- struct{}{}:
		default:
		}
	}
}

// Take removes the oldest datagram, and copies as much of it as fits into b. It
// returns false if there is none.
func (in *Inbox) Take(b []byte, h *Headers) (n int, ok bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if *h, n, ok = in.queue.Pop(b); ok {
		in.bytes -= h.charge()
	}
	in.idle = !ok
	return n, ok
}

// Divert has f offered each datagram that would be the next for an idle reader.
func (in *Inbox) Divert(f func(Headers, []byte) (taken bool)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.divert = f
}

// Clear drops all datagrams.
func (in *Inbox) Clear() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.queue, in.bytes, in.divert = fifo.Queue[Headers]{}, 0, nil
}
