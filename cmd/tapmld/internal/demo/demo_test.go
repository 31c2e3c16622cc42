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

func TestTheHubsStoryPlays(t *testing.T) {
	t.Parallel()
	const lastStep = `
   10.0.0.3:  0 through the VPN,  0 received; it wants nothing
   10.0.0.4:  0 through the VPN,  0 received; it is not a peer
   10.0.0.5: 40 through the VPN, 40 received; it wants ff3e::1234 and ff3e::5678
   10.9.9.9:  0 through the VPN,  0 received; it is not a peer
`
	var out strings.Builder
	if err := RunHub(context.Background(), &out); err != nil || !strings.Contains(out.String(), lastStep) {
		t.Errorf("error %v, output:\n%s", err, &out)
	}
}

func TestAWrongCountFailsTheHubsStory(t *testing.T) {
	t.Parallel()
	nobody := func(_, _ netip.Addr) bool { return false }
	if err := tellOfHub(context.Background(), io.Discard, nobody); err == nil || !strings.Contains(err.Error(), "40 datagrams should have come") {
		t.Errorf("error %v", err)
	}
}
