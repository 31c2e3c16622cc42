package forward

import (
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// bytesLink is a link that takes multicast packets as bytes, as a hub's peers do. That spares
// each copy a PacketBuffer, which is a fifth of its cost. A wrapper around the link hides the
// method, and so sees every packet.
type bytesLink interface {
	// WriteMulticast is WritePackets for IPv6 packets that are each a header and a payload.
	// It neither changes nor keeps them.
	WriteMulticast(packets [][2][]byte) (int, tcpip.Error)
}

// shortcut is the way past a NIC to a bytesLink. It counts as the NIC would have.
type shortcut struct {
	link       bytesLink
	nic, stack tcpip.NICPacketStats
}

func (s *shortcut) count(packets, bytes int) {
	for _, stats := range [...]tcpip.NICPacketStats{s.nic, s.stack} {
		stats.Packets.IncrementBy(uint64(packets))
		stats.Bytes.IncrementBy(uint64(bytes))
	}
}

// shortcuts gives writers theirs. Netstack tells where a NIC's counters are only for all NICs
// at once, and under its lock. So that is asked apart from any packet, and the less often the
// more NICs there are.
type shortcuts struct {
	stack *stack.Stack

	mu      sync.Mutex
	waiting map[*writer]bytesLink // a call of open is due unless this is nil
	nics    int
}

func (s *shortcuts) ask(w *writer, link bytesLink) {
	const pausePerNIC = time.Millisecond / 4
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting == nil {
		s.waiting = map[*writer]bytesLink{}
		s.stack.Clock().AfterFunc(time.Duration(s.nics)*pausePerNIC, s.open)
	}
	s.waiting[w] = link
}

func (s *shortcuts) open() {
	s.mu.Lock()
	waiting := s.waiting
	s.waiting = nil
	s.mu.Unlock()
	nics := s.stack.NICInfo()
	for w, link := range waiting {
		if info, ok := nics[w.nic.ID()]; ok {
			w.shortcut.Store(&shortcut{link, info.Stats.Tx, s.stack.Stats().NICs.Tx})
		}
	}
	s.mu.Lock()
	s.nics = len(nics)
	s.mu.Unlock()
}
