package tapdev

import (
	"runtime"
	"sync"
	"time"
)

const (
	// batchSize is the most frames that one system call reads or writes.
	batchSize = 32

	// burstReads is the most reads that make one burst.
	burstReads = 2
)

// burst is the frames that were waiting together, and the Owner of their packets. A gateway
// and the command know it by its methods AtEnd and Linger.
type burst struct {
	canLinger func() bool // nil if the device never can

	mu          sync.Mutex
	size, reads int // zero between bursts
	atEnd       []func()
	frames      int           // since the last call of take
	wish        time.Duration // the same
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
	if b.size > 1 {
		b.atEnd = append(b.atEnd, f)
	}
	return b.size > 1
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
	b.size, b.frames = b.size+frames, b.frames+frames
}

// end lets a burst go on with the next read if that may have more.
func (b *burst) end(more bool) {
	b.mu.Lock()
	if b.reads++; more && b.reads < burstReads {
		b.mu.Unlock()
		return
	}
	flood := b.size == burstReads*batchSize
	b.size, b.reads = 0, 0 // So nobody else touches the list.
	b.mu.Unlock()
	for _, f := range b.atEnd {
		f()
	}
	clear(b.atEnd)
	if b.atEnd = b.atEnd[:0]; flood {
		runtime.Gosched() // The reader would never wait, and those whom it feeds may need its processor.
	}
}

func (b *burst) take() (frames int, wish time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	frames, wish, b.frames, b.wish = b.frames, b.wish, 0, 0
	return frames, wish
}
