package tapdev

import (
	"sync"
	"time"
)

// burst is the frames that one read has returned, and the Owner of their packets. A gateway
// and the command know it by its methods AtEnd and Linger.
type burst struct {
	canLinger func() bool // nil if the device never can

	mu      sync.Mutex
	several bool // and they are being delivered
	atEnd   []func()
	frames  int           // since the last call of take
	wish    time.Duration // the same
}

// KUID implements tcpip.PacketOwner.
func (*burst) KUID() uint32 { return 0 }

// KGID implements tcpip.PacketOwner.
func (*burst) KGID() uint32 { return 0 }

// AtEnd has f called once the last of the frames has been delivered. It returns false, and
// does nothing, if there is only one.
func (b *burst) AtEnd(f func()) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.several {
		b.atEnd = append(b.atEnd, f)
	}
	return b.several
}

// Linger lets the device leave multicast datagrams unread for so long after these frames,
// and reports whether it can. Any other frame is still read at once.
func (b *burst) Linger(d time.Duration) bool {
	if b.canLinger == nil || !b.canLinger() {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.wish = d
	return true
}

func (b *burst) begin(frames int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.several, b.frames = frames > 1, b.frames+frames
}

func (b *burst) end() {
	b.mu.Lock()
	b.several = false // So nobody else touches the list.
	b.mu.Unlock()
	for _, f := range b.atEnd {
		f()
	}
	clear(b.atEnd)
	b.atEnd = b.atEnd[:0]
}

func (b *burst) take() (frames int, wish time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	frames, wish, b.frames, b.wish = b.frames, b.wish, 0, 0
	return frames, wish
}
