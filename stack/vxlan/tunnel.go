package vxlan

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// maxDatagram holds any UDP payload, so that none is cut short unnoticed.
const maxDatagram = 1 << 16

// tunnel is one end of a VXLAN segment: a socket, and the goroutine that reads it.
type tunnel struct {
	Options
	socket *socket
	tally  tally

	// All its links have one MAC. Netstack asks for its own form with every packet.
	mac     mac
	address tcpip.LinkAddress

	reader sync.WaitGroup
	done   chan struct{}
	ending sync.Once
	err    error // set before done is closed
}

// receiver is a link or a hub, as its tunnel sees it.
type receiver interface {
	hears(netip.Addr) bool
	// receive counts the frame, and does not keep it.
	receive(netip.Addr, frame)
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

func (t *tunnel) start(r receiver) {
	t.reader.Add(1)
	go func() {
		defer t.reader.Done()
		for buffer := make([]byte, maxDatagram); ; {
			n, from, err := t.socket.read(buffer)
			if err != nil {
				t.end(fmt.Errorf("read the VXLAN socket: %w", err))
				return
			}
			t.handle(r, from, buffer[:n])
		}
	}()
}

func (t *tunnel) handle(r receiver, from netip.Addr, datagram []byte) {
	if !r.hears(from) {
		t.tally.drop(func(c *Counters) { c.Stranger, c.LastStranger = c.Stranger+1, from })
		return
	}
	switch f, verdict := decapsulate(datagram, t.VNI, t.mac); verdict {
	case accepted:
		r.receive(from, f)
	case malformed:
		t.tally.drop(func(c *Counters) { c.Malformed++ })
	case otherVNI:
		t.tally.drop(func(c *Counters) { c.OtherVNI, c.LastVNI = c.OtherVNI+1, vniOf(datagram) })
	case ignored:
		t.tally.drop(func(c *Counters) { c.Ignored++ })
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
	t.reader.Wait()
}
