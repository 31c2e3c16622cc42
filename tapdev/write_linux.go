package tapdev

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

const (
	// maxBacklog is the most memory that packets may take while the link is full.
	maxBacklog = 1 << 20

	// closeGrace is how long Close waits for the link to take those packets.
	closeGrace = 500 * time.Millisecond
)

// writer is the sending side of a device. It never makes its caller wait: what the
// link has no room for goes into a backlog, which a goroutine sends later.
//
// A packet in the backlog still counts against its socket's send buffer. So it is
// netstack that has a fast sender wait, with regard for its deadline and for Close.
type writer struct {
	descriptor
	watch    watch
	bell     *bell // the reader's, which closes with the descriptor; nil for none
	unsent   atomic.Uint64
	draining sync.WaitGroup

	mu      sync.Mutex
	sender  *sender
	backlog backlog // a goroutine is in drain while this is not empty
	closed  bool
}

func newWriter(d descriptor, socket bool, prefix []byte) *writer {
	return &writer{descriptor: d, watch: watch{of: d}, sender: newSender(d, socket, prefix)}
}

func (w *writer) write(pkts []*stack.PacketBuffer) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n, err := w.writeLocked(pkts)
	if err != nil && n < len(pkts) && pkts[n].NetworkPacketInfo.IsForwardedPacket {
		w.unsent.Add(1) // A gateway offers the rest again.
	} else if err != nil {
		w.unsent.Add(uint64(len(pkts) - n))
	}
	return n, err
}

func (w *writer) writeLocked(pkts []*stack.PacketBuffer) (n int, err error) {
	if w.closed {
		return 0, os.ErrClosed
	}
	if len(w.backlog.copies) == 0 {
		if n, err = w.sender.send(pkts); !errors.Is(err, unix.EAGAIN) {
			return n, err
		}
		watched, err := w.watch.acquire()
		if err != nil {
			return n, unix.ENOBUFS
		}
		w.draining.Add(1)
		go w.drain(watched)
	}
	for ; n < len(pkts); n++ {
		if w.backlog.size >= maxBacklog {
			return n, unix.ENOBUFS
		}
		w.backlog.push(pkts[n])
	}
	return n, nil
}

// drain sends the backlog as the link makes room, and ends when it is empty.
func (w *writer) drain(watched descriptor) {
	defer w.draining.Done()
	defer w.watch.release()
	for emptied := false; !emptied; {
		err := watched.conn.Write(func(uintptr) (progress bool) {
			progress, emptied = w.advance(w.sender.send)
			return progress
		})
		if err != nil { // The link is closed or gone.
			_, emptied = w.advance(func([]*stack.PacketBuffer) (int, error) { return 0, err })
		}
	}
}

// advance offers the oldest packets to send, and drops one that fails for another
// reason than a full link.
func (w *writer) advance(send func([]*stack.PacketBuffer) (int, error)) (progress, emptied bool) {
	w.mu.Lock()
	n, err := send(w.backlog.copies[:min(batchSize, len(w.backlog.copies))])
	if err != nil && !errors.Is(err, unix.EAGAIN) {
		w.unsent.Add(1)
		n++
	}
	done := w.backlog.pop(n)
	emptied = len(w.backlog.copies) == 0
	w.mu.Unlock()
	for _, pkt := range done {
		pkt.DecRef() // This wakes its socket's writers, so we hold no lock.
	}
	return n > 0, emptied
}

func (w *writer) count(c *Counters) { c.Unsent = w.unsent.Load() }

// Close gives the backlog a moment to leave, as it may hold a stack's last messages.
func (w *writer) Close() error {
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	w.watch.setWriteDeadline(time.Now().Add(closeGrace))
	w.draining.Wait()
	w.watch.close()
	w.bell.close()
	return w.descriptor.Close()
}

// backlog is a queue of packets. It holds each as a clone, which the caller cannot
// change under us, and holds the original to keep it charged to its socket.
type backlog struct {
	copies, originals []*stack.PacketBuffer
	size              int
}

func (b *backlog) push(pkt *stack.PacketBuffer) {
	b.copies, b.originals = append(b.copies, pkt.Clone()), append(b.originals, pkt.IncRef())
	b.size += pkt.MemSize()
}

// pop removes the oldest packets, and returns their originals to be released.
func (b *backlog) pop(n int) []*stack.PacketBuffer {
	for _, pkt := range b.copies[:n] {
		b.size -= pkt.MemSize()
		pkt.DecRef()
	}
	originals := b.originals[:n]
	if b.copies, b.originals = b.copies[n:], b.originals[n:]; len(b.copies) == 0 {
		*b = backlog{}
	}
	return originals
}
