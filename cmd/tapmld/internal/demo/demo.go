// Package demo is "tapmld demo": a story of source-specific multicast, told on a
// Linux bridge in a private namespace or failing that in memory, and a story of a
// VPN's hub, told in memory. It changes nothing outside its own process.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

const port = 5001

var (
	group   = netip.MustParseAddr("ff3e::1234")
	sourceA = netip.MustParseAddr("2001:db8::a")
	sourceB = netip.MustParseAddr("2001:db8::b")
	sources = []netip.Addr{sourceA, sourceB}

	querierAddress = netip.MustParsePrefix("fe80::1/64")
	hostAddress    = netip.MustParsePrefix("fe80::2/64")
)

// The protocol's timers, shortened to keep the story brisk.
const (
	responseInterval     = 200 * time.Millisecond
	lastListenerInterval = 200 * time.Millisecond
	reportInterval       = 100 * time.Millisecond
)

// network is all but the host: a querier that forwards what the host asks for,
// and the two senders behind it.
type network struct {
	description  string
	link         netstack.LinkEndpoint // the host's
	startQuerier func() error
	send         func(source netip.Addr, payload []byte) error
	close        func()
}

// noTAP is why the story cannot be told on a bridge.
type noTAP struct{ error }

// Run tells the story of source-specific multicast to w. It fails if any count is wrong.
func Run(ctx context.Context, w io.Writer, inMemory bool) error {
	if !inMemory {
		var why noTAP
		if err := runOnBridge(ctx, w); !errors.As(err, &why) {
			return err
		}
		fmt.Fprintf(w, "No TAP device can be had here (%v), so the story plays in memory.\n\n", why)
	}
	n, err := newMemoryNetwork()
	if err != nil {
		return err
	}
	return tell(ctx, w, n)
}
