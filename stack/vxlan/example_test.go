package vxlan_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// One peer sends a channel, and another receives it through the hub. The VPN is in
// memory here, and must panics at an error.
func Example() {
	listen := new(vpn).listen // It returns a net.PacketConn on port 4789 of an address.
	hubAddress := netip.MustParseAddrPort("10.0.0.1:4789")
	source, group := netip.MustParseAddr("2001:db8::a"), netip.MustParseAddr("ff3e::1234")

	gateway := must(stack.NewGateway(stack.GatewayOptions{}))
	defer gateway.Close()
	added := make(chan vxlan.Peer, 2)
	hub := must(vxlan.NewHub(gateway, listen("10.0.0.1"), vxlan.HubOptions{
		Allow: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")},
		Added: func(p vxlan.Peer) { added <- p },
	}))
	defer hub.Close()

	receiver := must(stack.New(must(vxlan.NewLink(listen("10.0.0.2"), hubAddress, vxlan.Options{})), stack.Options{SkipDAD: true}))
	defer receiver.Close()
	in := must(receiver.ListenUDP(5001))
	if err := in.JoinSourceSpecificGroup(stack.NIC, group, source); err != nil {
		panic(err)
	}
	peer := <-added
	for joined := range peer.Link.Router().Changes(context.Background()) {
		if joined.Group == group {
			fmt.Println(peer.Addr, "has joined", group)
			break
		}
	}

	// A sender needs an address that is not link-local, and a hop limit above 1.
	sender := must(stack.New(must(vxlan.NewLink(listen("10.0.0.3"), hubAddress, vxlan.Options{})),
		stack.Options{SkipDAD: true, Addresses: []netip.Prefix{netip.PrefixFrom(source, 64)}}))
	defer sender.Close()
	out := must(sender.ListenUDP(0))
	if err := out.SetMulticastHopLimit(8); err != nil {
		panic(err)
	}
	must(out.WriteToUDPAddrPort([]byte("hello"), netip.AddrPortFrom(group, 5001)))

	b := make([]byte, 1500)
	fmt.Printf("it reads %q\n", b[:must(in.Read(b))])
	// Output:
	// 10.0.0.2 has joined ff3e::1234
	// it reads "hello"
}

// A hub on a machine whose address in the VPN is 10.0.0.1. Only the peer 10.0.0.2 may
// send to the others.
func ExampleNewHub() {
	gateway, err := stack.NewGateway(stack.GatewayOptions{})
	if err != nil {
		log.Fatal(err)
	}
	conn, err := net.ListenPacket("udp", "10.0.0.1:4789")
	if err != nil {
		log.Fatal(err)
	}
	hub, err := vxlan.NewHub(gateway, conn, vxlan.HubOptions{
		Allow:   []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")},
		Link:    stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{NonBlocking: true}},
		MaySend: func(peer, _ netip.Addr) bool { return peer == netip.MustParseAddr("10.0.0.2") },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer gateway.Close()
	defer hub.Close()

	<-hub.Done()
	log.Print(hub.Err())
}
