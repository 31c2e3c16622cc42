package traffic

import (
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/link/sniffer"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

const (
	captureQueue    = 4096 // packets
	captureSnapshot = 65535 + 40
	capturePatience = 2 * time.Second
)

// Capture writes a link's packets in pcap format. A file that is slow or full
// costs packets of the capture, never of the link.
type Capture struct {
	file    io.WriteCloser
	queue   chan []byte
	quit    chan struct{}
	ended   chan error
	dropped atomic.Uint64
}

// NewCapture wraps link. It calls failed if a write fails, and writes no more.
func NewCapture(link stack.LinkEndpoint, file io.WriteCloser, failed func(error)) (stack.LinkEndpoint, *Capture, error) {
	c := &Capture{file: file, queue: make(chan []byte, captureQueue), quit: make(chan struct{}), ended: make(chan error, 1)}
	sniffer.LogPackets.Store(0)
	link, err := sniffer.NewWithWriter(link, c, captureSnapshot)
	if err != nil {
		return nil, nil, err
	}
	go func() {
		err := c.drain()
		if err != nil {
			failed(err)
		}
		c.ended <- err
	}()
	return link, c, nil
}

// Write takes one record from the sniffer, which panics at an error.
func (c *Capture) Write(record []byte) (int, error) {
	select {
	case c.queue <- slices.Clone(record):
	default:
		c.dropped.Add(1)
	}
	return len(record), nil
}

func (c *Capture) drain() error {
	for {
		select {
		case record := <-c.queue:
			if _, err := c.file.Write(record); err != nil {
				return err
			}
		case <-c.quit:
			if len(c.queue) == 0 {
				return nil
			}
		}
	}
}

// Dropped returns how many packets the capture lacks.
func (c *Capture) Dropped() uint64 { return c.dropped.Load() }

// Close writes what is queued and closes the file. Its error says that the
// capture is incomplete.
func (c *Capture) Close() error {
	close(c.quit)
	var err error
	select {
	case err = <-c.ended:
	case <-time.After(capturePatience):
		err = errors.New("its reader has stalled")
	}
	if closeErr := c.file.Close(); err == nil {
		err = closeErr
	}
	return err
}
