// Wireguard brings multicast to every peer of a WireGuard VPN, with no change to
// wireguard-go. It needs no privilege and uses only loopback:
//
//	go run -C e2e ./wireguard [-vpn fd00::/64]
//
// This file is the part to copy. vpn.go sets up WireGuard in the usual way, and
// story.go has the peers join, send and leave.
package main

import (
	"flag"
	"io"
	"log"
	"net/netip"
	"os"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

var (
	source = netip.MustParseAddr("2001:db8::a")
	mDNS   = netip.MustParseAddr("ff02::fb")
)

func main() {
	var vpn netip.Prefix
	flag.TextVar(&vpn, "vpn", netip.MustParsePrefix("10.0.0.0/24"), "the VPN's addresses, IPv4 or IPv6")
	flag.Parse()
	if err := run(os.Stdout, vpn); err != nil {
		log.Fatal(err)
	}
}

// run defers each device's Close first, so that the device outlives what sends through it.
func run(w io.Writer, vpn netip.Prefix) error {
	center, err := newNode(vpn.Addr().Next())
	if err != nil {
		return err
	}
	defer center.Close()

	// The hub is a gateway, and a socket inside the VPN.
	gateway, err := stack.NewGateway(stack.GatewayOptions{Proxy: mldproto.ProxyOptions{Reflect: []netip.Addr{mDNS}}})
	if err != nil {
		return err
	}
	defer gateway.Close()
	hub, err := vxlan.NewHub(gateway, center.conn, vxlan.HubOptions{
		Allow: []netip.Prefix{vpn},
		Link:  stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{Router: mldproto.RouterOptions{ExplicitTracking: true}}},
	})
	if err != nil {
		return err
	}
	defer hub.Close()

	// Each peer is a host on a link to the hub. The first is the channels' source.
	var peers []peer
	for address := center.address.Next(); len(peers) < 4; address = address.Next() {
		n, err := newNode(address)
		if err != nil {
			return err
		}
		defer n.Close()
		if err := connect(n, center); err != nil {
			return err
		}
		link, err := vxlan.NewLink(n.conn, netip.AddrPortFrom(center.address, vxlan.DefaultPort), vxlan.Options{})
		if err != nil {
			return err
		}
		options := stack.Options{SkipDAD: true}
		if len(peers) == 0 {
			options.Addresses = []netip.Prefix{netip.PrefixFrom(source, 64)}
		}
		host, err := stack.New(link, options)
		if err != nil {
			return err
		}
		defer host.Close()
		socket, err := host.ListenUDP(port)
		if err != nil {
			return err
		}
		peers = append(peers, peer{address, host, socket})
	}
	return tell(w, hub, peers[0], peers[1:])
}
