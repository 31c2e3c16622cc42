package mldproto_test

import (
	"errors"
	"net"
	"os"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

// inBackground makes so many calls of f at once, and returns their results.
func inBackground(calls int, f func() error) <-chan error {
	results := make(chan error, calls)
	for range calls {
		go func() { results <- f() }()
	}
	return results
}

func writeInBackground(calls int, c *mldproto.Conn) <-chan error {
	return inBackground(calls, func() error {
		_, err := c.WriteTo(nil, udpAddr("G", ""))
		return err
	})
}

// wantResults takes as many results as were started.
func wantResults(t *testing.T, what string, results <-chan error, want error) {
	t.Helper()
	eventually(t, what+" return", func() bool { return len(results) == cap(results) })
	for range cap(results) {
		wantError(t, what, <-results, want)
	}
}

func wantWaiting(t *testing.T, results <-chan error) {
	t.Helper()
	time.Sleep(20 * time.Millisecond)
	mldtest.Equal(t, "calls that have returned", len(results), 0)
}

func TestWritesBehindAStuckOneHonourTheirDeadline(t *testing.T) {
	h := newHost(t, setup{})
	c := h.listen()
	blocked, release := h.block()
	stuck := writeInBackground(1, c)
	<-blocked

	mldtest.Must(t, c.SetWriteDeadline(time.Now().Add(10*time.Millisecond)))
	wantResults(t, "writes with a deadline", writeInBackground(3, c), os.ErrDeadlineExceeded)
	for _, in := range []time.Duration{-time.Second, 10 * time.Millisecond} {
		mldtest.Must(t, c.SetWriteDeadline(time.Time{}))
		waiting := writeInBackground(3, c)
		wantWaiting(t, waiting)
		mldtest.Must(t, c.SetWriteDeadline(time.Now().Add(in)))
		wantResults(t, "writes whose deadline came later", waiting, os.ErrDeadlineExceeded)
	}

	mldtest.Must(t, c.SetWriteDeadline(time.Time{}))
	waiting := writeInBackground(3, c)
	mldtest.Must(t, errors.Join(c.SetWriteDeadline(time.Now().Add(time.Hour)), c.SetReadDeadline(time.Now())))
	wantWaiting(t, waiting)
	release()
	wantResults(t, "the stuck write", stuck, nil)
	wantResults(t, "the writes behind it", waiting, nil)
	mldtest.Equal(t, "packets", len(h.take()), 4)
}

func TestCloseEndsTheWritesBehindAStuckOne(t *testing.T) {
	t.Parallel()
	h := newHost(t, setup{})
	c := h.given("G", "EX")
	blocked, release := h.block()
	stuck := writeInBackground(1, c)
	<-blocked
	waiting := writeInBackground(3, c)
	wantWaiting(t, waiting)

	wantResults(t, "Close", inBackground(1, c.Close), nil)
	wantResults(t, "the writes that waited", waiting, net.ErrClosed)
	wantResults(t, "later writes", writeInBackground(3, c), net.ErrClosed)
	release()
	wantResults(t, "the stuck write", stuck, nil)
}
