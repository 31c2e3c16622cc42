package mldproto_test

import (
	"fmt"
	"log"
	"net"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/link/pipe"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// newStack makes a netstack as usual, but for two lines.
func newStack() *stack.Stack {
	return stack.New(stack.Options{
		NetworkProtocols:   []stack.NetworkProtocolFactory{mldproto.NewProtocol},      // was ipv6.NewProtocol
		TransportProtocols: []stack.TransportProtocolFactory{mldproto.NewUDPProtocol}, // was udp.NewProtocol
	})
}

// plug gives s a NIC on link. MLD needs one of the addresses to be link-local.
func plug(s *stack.Stack, id tcpip.NICID, link stack.LinkEndpoint, addresses ...string) {
	if err := s.CreateNIC(id, link); err != nil {
		log.Fatal(err)
	}
	for _, text := range addresses {
		a := tcpip.AddrFrom16(netip.MustParseAddr(text).As16()).WithPrefix()
		if err := s.AddProtocolAddress(id, tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: a}, stack.AddressProperties{}); err != nil {
			log.Fatal(err)
		}
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A socket joins one source of a group, and receives from it.
func Example() {
	here, there := pipe.New("", "", 1500)
	receiver, sender := newStack(), newStack()
	defer receiver.Close()
	defer sender.Close()
	plug(receiver, 1, here, "fe80::2")
	plug(sender, 1, there, "fe80::1", "2001:db8::a")

	group, source := netip.MustParseAddr("ff3e::1234"), netip.MustParseAddr("2001:db8::a")
	conn, err := mldproto.ListenUDP(receiver, 5001)
	check(err)
	check(conn.JoinSourceSpecificGroup(1, group, source))

	out, err := mldproto.ListenUDP(sender, 0)
	check(err)
	check(out.SetMulticastInterface(1))
	_, err = out.WriteTo([]byte("hello"), &net.UDPAddr{IP: group.AsSlice(), Port: 5001})
	check(err)

	payload := make([]byte, 1500)
	n, datagram, err := conn.ReadDatagram(payload)
	check(err)
	fmt.Printf("%s from %v to %v\n", payload[:n], datagram.Source.Addr(), datagram.Destination)
	// Output: hello from 2001:db8::a to ff3e::1234
}

// A socket of package gonet gets a source filter.
func ExampleFiltersAt() {
	here, _ := pipe.New("", "", 1500)
	s := newStack()
	defer s.Close()
	plug(s, 1, here, "fe80::2")
	conn, err := gonet.DialUDP(s, &tcpip.FullAddress{Port: 5001}, nil, ipv6.ProtocolNumber)
	check(err)

	group := netip.MustParseAddr("ff3e::1234")
	filters, err := mldproto.FiltersAt(s, conn.LocalAddr())
	check(err)
	check(filters.JoinSourceSpecificGroup(1, group, netip.MustParseAddr("2001:db8::a")))
	fmt.Println(filters.Filter(1, group))
	// Output: INCLUDE{2001:db8::a} <nil>
}
