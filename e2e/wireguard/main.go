// Wireguard carries source-specific multicast through a WireGuard tunnel, with
// netstack on both ends. It needs no privilege and uses only loopback:
//
//	go run -C e2e ./wireguard
//
// The gateway is the querier, and sends only what its table wants. The client
// joins (S, G), receives the stream and leaves, and the stream stops.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

const (
	port  = 5001
	burst = 20
)

var source, group = netip.MustParseAddr("2001:db8::a"), netip.MustParseAddr("ff3e::1234")

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(w io.Writer) error {
	gateway, err := newPeer(netip.PrefixFrom(source, 64))
	if err != nil {
		return err
	}
	defer gateway.close()
	client, err := newPeer(netip.MustParsePrefix("2001:db8::2/64"))
	if err != nil {
		return err
	}
	defer client.close()
	if err := connect(client, gateway); err != nil {
		return err
	}

	s := stream{w: w, client: client}
	if s.router, err = gateway.host.MLD().StartRouter(mldproto.RouterOptions{LastListenerQueryInterval: 100 * time.Millisecond}); err != nil {
		return err
	}
	if s.out, err = gateway.host.ListenUDP(0); err != nil {
		return err
	}
	if s.in, err = client.host.ListenUDP(port); err != nil {
		return err
	}
	return errors.Join(
		s.step("before the join", mldproto.Include()),
		s.step("after the join", mldproto.Include(source)),
		s.step("after the leave", mldproto.Include()),
	)
}

type stream struct {
	w       io.Writer
	router  *mldproto.Router
	client  *peer
	out, in *mldproto.Conn
}

// step sets the client's filter, offers the gateway a burst, and counts it.
func (s stream) step(title string, f mldproto.Filter) error {
	if err := s.in.SetFilter(stack.NIC, group, f); err != nil {
		return err
	}
	if err := s.awaitTable(f.Admits(source)); err != nil {
		return err
	}
	before := s.client.tun.datagrams.Load()
	for range burst {
		if !s.router.Wants(source, group) {
			continue
		}
		if _, err := s.out.WriteTo([]byte("frame"), &net.UDPAddr{IP: group.AsSlice(), Port: port}); err != nil {
			return err
		}
	}

	received, want, patience := 0, 0, 300*time.Millisecond
	if f.Admits(source) {
		want, patience = burst, 10*time.Second
	}
	for err := s.in.SetReadDeadline(time.Now().Add(patience)); err == nil && received < burst; {
		if _, _, err = s.in.ReadFrom(nil); err == nil {
			received++
		}
	}
	tunnelled := int(s.client.tun.datagrams.Load() - before)
	fmt.Fprintf(s.w, "%s: %d offered, %d through the tunnel, %d received\n", title, burst, tunnelled, received)
	if tunnelled != want || received != want {
		return fmt.Errorf("%s, %d datagrams should have come", title, want)
	}
	return nil
}

// awaitTable waits until the gateway has heard of the client's change.
func (s stream) awaitTable(wanted bool) error {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	// The gateway's own groups are in the table too, so there is a first change.
	for range s.router.Changes(ctx) {
		if s.router.Wants(source, group) == wanted {
			return nil
		}
	}
	return errors.New("the gateway did not hear the client")
}
