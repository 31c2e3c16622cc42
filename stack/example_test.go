package stack_test

import (
	"fmt"
	"log"
	"net"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/link/pipe"

	"github.com/tapmld/tapmld/stack"
)

// Two hosts share an in-memory link. On Linux, a tapdev.Device can be the link.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	group, source := netip.MustParseAddr("ff3e::1234"), netip.MustParsePrefix("2001:db8::a/64")
	here, there := pipe.New("", "", 1500)

	receiver, err := stack.New(here, stack.Options{SkipDAD: true})
	check(err)
	defer receiver.Close()
	conn, err := receiver.ListenUDP(5001)
	check(err)
	check(conn.JoinSourceSpecificGroup(stack.NIC, group, source.Addr()))

	sender, err := stack.New(there, stack.Options{Addresses: []netip.Prefix{source}, SkipDAD: true})
	check(err)
	defer sender.Close()
	defer receiver.Stack().Close() // A pipe's end must be silent while the other detaches.
	out, err := sender.ListenUDP(0)
	check(err)
	_, err = out.WriteTo([]byte("hello"), &net.UDPAddr{IP: group.AsSlice(), Port: 5001})
	check(err)

	payload := make([]byte, 1500)
	n, datagram, err := conn.ReadDatagram(payload)
	check(err)
	fmt.Printf("%s from %v\n", payload[:n], datagram.Source.Addr())
	// Output: hello from 2001:db8::a
}
