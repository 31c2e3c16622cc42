package vxlan

import (
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/buffer"
)

// An inbox takes frames while it holds less than is left of inboxPool, which all inboxes
// of a hub share. So those that are full always leave as much again for one more. Each is
// sure of inboxShare.
const (
	inboxPool  = 16 << 20
	inboxShare = 6 << 10

	frameOverhead = 128
)

// inbox is the frames from one peer that wait to be handled.
type inbox struct {
	pool  *atomic.Int64 // what all inboxes hold
	drain func()        // made once, so that starting it allocates nothing

	mu      sync.Mutex
	frames  []*buffer.View
	size    int64 // of those, and of the ones that have been taken but not handled
	running bool  // a goroutine is in drain
}

func sizeOf(v *buffer.View) int64 { return int64(v.Capacity() + frameOverhead) }

func (in *inbox) init(pool *atomic.Int64, handle func(*buffer.View)) {
	in.pool, in.drain = pool, func() {
		for v := in.next(0); v != nil; {
			size := sizeOf(v)
			handle(v)
			v = in.next(size)
		}
	}
}

// put has a copy of f handled, and returns false if the inbox is full.
func (in *inbox) put(f frame) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.size >= max(inboxShare, inboxPool-in.pool.Load()) {
		return false
	}
	v := buffer.NewViewWithData(f)
	in.frames, in.size = append(in.frames, v), in.size+sizeOf(v)
	in.pool.Add(sizeOf(v))
	if !in.running {
		in.running = true
		go in.drain()
	}
	return true
}

// next takes note that so many bytes have been handled.
func (in *inbox) next(handled int64) (v *buffer.View) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.size -= handled
	in.pool.Add(-handled)
	if in.running = len(in.frames) > 0; !in.running {
		return nil
	}
	switch v, in.frames[0] = in.frames[0], nil; {
	case len(in.frames) > 1:
		in.frames = in.frames[1:]
	case cap(in.frames) > 16:
		in.frames = nil
	default:
		in.frames = in.frames[:0]
	}
	return v
}
