package mldproto_test

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/link/pipe"

	"github.com/tapmld/tapmld/mldproto"
)

// A proxy carries a channel from a sender on its upstream link to a guest that has
// joined it on a downstream link.
func ExampleStartProxy() {
	sender, gateway, guest := newStack(), newStack(), newStack()
	defer sender.Close()
	defer gateway.Close()
	defer guest.Close()
	senderEnd, upstreamEnd := pipe.New("", "", 1500)
	guestEnd, downstreamEnd := pipe.New("", "", 1500)
	plug(sender, 1, senderEnd, "fe80::a", "2001:db8::a")
	plug(gateway, 1, upstreamEnd, "fe80::1")
	plug(gateway, 2, downstreamEnd, "fe80::1")
	plug(guest, 1, guestEnd, "fe80::2")

	proxy, err := mldproto.StartProxy(gateway, mldproto.ProxyOptions{})
	check(err)
	_, err = proxy.AddLink(1, mldproto.ProxyLinkOptions{Upstream: true})
	check(err)
	guests, err := proxy.AddLink(2, mldproto.ProxyLinkOptions{})
	check(err)

	group, source := netip.MustParseAddr("ff3e::1234"), netip.MustParseAddr("2001:db8::a")
	conn, err := mldproto.ListenUDP(guest, 5001)
	check(err)
	check(conn.JoinSourceSpecificGroup(1, group, source))
	for len(guests.Snapshot().Groups) == 0 { // The guest's Report is on its way.
		time.Sleep(time.Millisecond)
	}

	out, err := mldproto.ListenUDP(sender, 0)
	check(err)
	check(out.SetMulticastInterface(1))
	check(out.SetMulticastHopLimit(8)) // With the default of 1, a datagram stays on its link.
	_, err = out.WriteTo([]byte("hello"), &net.UDPAddr{IP: group.AsSlice(), Port: 5001})
	check(err)

	payload := make([]byte, 1500)
	n, datagram, err := conn.ReadDatagram(payload)
	check(err)
	fmt.Printf("%s from %v\n", payload[:n], datagram.Source.Addr())
	// Output: hello from 2001:db8::a
}
