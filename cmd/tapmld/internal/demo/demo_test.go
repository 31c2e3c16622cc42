package demo

import (
	"context"
	"io"
	"net/netip"
	"strings"
	"testing"
)

func TestTheStoryPlaysInMemory(t *testing.T) {
	t.Parallel()
	var out strings.Builder
	if err := Run(context.Background(), &out, true); err != nil || strings.Count(out.String(), "20 received") != 4 {
		t.Errorf("error %v, output:\n%s", err, &out)
	}
}

func TestAWrongCountFailsTheDemo(t *testing.T) {
	t.Parallel()
	n, err := newMemoryNetwork()
	if err != nil {
		t.Fatal(err)
	}
	n.send = func(netip.Addr, []byte) error { return nil }
	if err := tell(context.Background(), io.Discard, n); err == nil || !strings.Contains(err.Error(), "20 datagrams should have come") {
		t.Errorf("error %v", err)
	}
}
