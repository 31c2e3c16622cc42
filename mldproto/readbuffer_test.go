package mldproto_test

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

const mebibyte = 1 << 20

// withBuffer opens a socket with a read buffer of 1 MiB. It returns a function for
// the memory that has been taken since.
func (h *host) withBuffer() (_ *mldproto.Conn, held func() int) {
	c := h.given("G", "EX")
	mldtest.Must(h, c.SetReadBuffer(mebibyte))
	live := func() int {
		runtime.GC() // With the next one, this empties the pools.
		return heapInUse()
	}
	before := live()
	return c, func() int {
		defer runtime.KeepAlive(c)
		return live() - before
	}
}

// fill sends datagrams of one size until one is dropped, and returns how many were not.
func (h *host) fill(size int) (queued int) {
	packet, dropped := datagram("a", "G", make([]byte, size)), h.stack.Stats().UDP.ReceiveBufferErrors
	for before := dropped.Value(); queued <= mebibyte; queued++ {
		if h.inject(packet); dropped.Value() > before {
			break
		}
	}
	return queued
}

func TestAFullReadBufferHoldsAboutItsSize(t *testing.T) {
	for _, size := range []int{0, 1, 30, 100, 188, 415, 511, 512, 1316} {
		h := newHost(t, setup{})
		c, held := h.withBuffer()
		queued := h.fill(size)
		if got := held(); got < mebibyte/2 || got > mebibyte*5/4 {
			t.Errorf("%d datagrams of %d bytes hold %d bytes", queued, size, got)
		}
		mldtest.Equal(t, "datagrams read", len(c.Drain()), queued)
		mldtest.Equal(t, "datagrams that fit afterwards", h.fill(size), queued)
	}
}

func TestOrdinaryDatagramsCountForTheirPayloadAlone(t *testing.T) {
	for _, size := range []int{512, 1316, 1452} {
		h := newHost(t, setup{})
		h.withBuffer()
		mldtest.Equal(t, fmt.Sprint("datagrams of ", size), h.fill(size), (mebibyte+size-1)/size)
	}
}

func TestEmptyDatagramsThatWereReadHoldNoMemory(t *testing.T) {
	h := newHost(t, setup{})
	c, held := h.withBuffer()
	for range h.fill(0) - 1 {
		_, err := c.Read(nil)
		mldtest.Must(t, err)
	}
	if got := held(); got > mebibyte/8 {
		t.Errorf("the last datagram holds %d bytes", got)
	}
}

func TestAClosedConnHoldsNoDatagrams(t *testing.T) {
	h := newHost(t, setup{})
	c, held := h.withBuffer()
	h.fill(1316)
	mldtest.Must(t, c.Close())
	if got := held(); got > mebibyte/8 {
		t.Errorf("it holds %d bytes", got)
	}
}
