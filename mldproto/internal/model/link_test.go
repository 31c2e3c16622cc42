package model

import (
	"slices"
	"sync"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// link keeps every packet that is written to it, however many.
type link struct {
	*channel.Endpoint

	mu      sync.Mutex
	written [][]byte
}

func newLink(mtu int) *link { return &link{Endpoint: channel.New(0, uint32(mtu), "")} }

func (l *link) WritePackets(packets stack.PacketBufferList) (int, tcpip.Error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range packets.AsSlice() {
		l.written = append(l.written, slices.Concat(p.AsSlices()...))
	}
	return packets.Len(), nil
}

// collect returns the packets that were written since the last call.
func (l *link) collect() [][]byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	written := l.written
	l.written = nil
	return written
}

func (l *link) inject(packet []byte) {
	p := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(packet)})
	defer p.DecRef()
	l.InjectInbound(ipv6.ProtocolNumber, p)
}
