package vxlan

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// maxDatagram holds any UDP payload, so that none is cut short unnoticed.
const maxDatagram = 1 << 16

// After quickFailures in a row the reader pauses between reads, and after lastingFailures
// it gives up.
const quickFailures, lastingFailures = 16, 1000

// tunnel is one end of a VXLAN segment: a socket, and the goroutine that reads it.
type tunnel struct {
	Options
	socket *socket
	tally  tally

	// All its links have one MAC. Netstack asks for its own form with every packet.
	mac     mac
	address tcpip.LinkAddress

	workers sync.WaitGroup
	done    chan struct{}
	ending  sync.Once
	err     error // set before done is closed
}

// node is a link or a hub, as its tunnel sees it.
type node interface {
	hears(netip.Addr) bool
	// receive counts the frame, and does not keep it.
	receive(arrival, frame)
}

func newTunnel(conn net.PacketConn, options Options) (_ *tunnel, err error) {
	t := &tunnel{mac: mac{0x02}, done: make(chan struct{})} // The MAC is a local one.
	for i := range t.mac[1:] {
		t.mac[1+i] = byte(rand.Uint32())
	}
	t.address = tcpip.LinkAddress(t.mac[:])
	if t.Options, err = options.withDefaults(); err != nil {
		return nil, err
	}
	if t.socket, err = newSocket(conn); err != nil {
		return nil, err
	}
	return t, nil
}

// start makes the socket the tunnel's own, and reads it.
func (t *tunnel) start(n node) {
	if t.socket.kernel != nil {
		t.socket.kernel.start(!t.AsymmetricRoutes)
	}
	t.spawn(func() { t.end(fmt.Errorf("read the VXLAN socket: %w", t.read(n))) })
}

// spawn runs work, which must return soon after the tunnel has ended.
func (t *tunnel) spawn(work func()) {
	t.workers.Add(1)
	go func() {
		defer t.workers.Done()
		work()
	}()
}

// read returns once the socket is closed, or has failed for good. A system's own errors
// never count as that: some tell of an earlier datagram, so any node could cause them.
func (t *tunnel) read(n node) error {
	buffer := make([]byte, maxDatagram)
	for failures := 0; ; {
		size, a, err := t.socket.read(buffer)
		if err == nil {
			failures = 0
			t.handle(n, a, buffer[:size])
			continue
		}
		var errno syscall.Errno
		if failures++; errors.Is(err, net.ErrClosed) || errors.Is(err, io.EOF) || t.reason() != nil || failures > lastingFailures && !errors.As(err, &errno) {
			return err
		}
		t.tally.drop(func(c *Counters) { c.ReadErrors, c.LastError = c.ReadErrors+1, err })
		if failures > quickFailures {
			t.sleep(time.Millisecond)
		}
	}
}

func (t *tunnel) handle(n node, a arrival, datagram []byte) {
	if !n.hears(a.from) {
		t.tally.drop(func(c *Counters) { c.Stranger, c.LastStranger = c.Stranger+1, a.from })
		return
	}
	if k := t.socket.kernel; k != nil && !k.isFromInside(a) {
		t.tally.drop(func(c *Counters) { c.WrongInterface, c.LastWrongInterface = c.WrongInterface+1, a.from })
		return
	}
	switch f, verdict := decapsulate(datagram, t.VNI, t.mac); verdict {
	case accepted:
		n.receive(a, f)
	case malformed:
		t.tally.drop(func(c *Counters) { c.Malformed++ })
	case otherVNI:
		t.tally.drop(func(c *Counters) { c.OtherVNI, c.LastVNI = c.OtherVNI+1, vniOf(datagram) })
	case ignored:
		t.tally.drop(func(c *Counters) { c.Ignored++ })
	}
}

// sleep returns false as soon as the tunnel has ended.
func (t *tunnel) sleep(d time.Duration) bool {
	select {
	case <-t.done:
		return false
	case <-time.After(d):
		return true
	}
}

// end keeps the first reason that it is given.
func (t *tunnel) end(reason error) {
	t.ending.Do(func() {
		t.err = reason
		close(t.done)
	})
}

// reason returns why the tunnel has ended, or nil.
func (t *tunnel) reason() error {
	select {
	case <-t.done:
		return t.err
	default:
		return nil
	}
}

// close must be called only once.
func (t *tunnel) close() {
	t.end(net.ErrClosed)
	t.socket.close()
	t.workers.Wait()
	if t.socket.kernel != nil {
		t.socket.kernel.close()
	}
}
