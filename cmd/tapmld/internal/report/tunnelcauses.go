package report

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

// recentCall is how long a hub's drop counts. A peer that gets no answer calls again
// within the default query interval.
const recentCall control.Seconds = 130

// unheardHub is a peer's side of a tunnel that does not work.
func unheardHub(s control.Status) *cause {
	t := s.Link.Tunnel
	if t == nil || hasQuerier(s) || s.LastQuery == nil && s.Counters[control.TunnelReceived] > 0 {
		return nil
	}
	switch {
	case t.LastError != "":
		return &cause{"the hub is not heard, and sending to it has failed: " + t.LastError, "bring the VPN up, and check the address given to --hub"}
	case s.LastQuery != nil:
		return &cause{fmt.Sprintf("the hub at %v has stopped querying", t.Hub), "check that it is running, and that the VPN is up; this peer calls again by itself"}
	case t.LastWrongInterface != nil:
		return wrongInterface(t.LastWrongInterface)
	case t.LastVNI != 0:
		return &cause{fmt.Sprintf("the hub uses VNI %d, and this peer %d", t.LastVNI, t.VNI), fmt.Sprintf("run with --vni %d", t.LastVNI)}
	case t.LastStranger != nil:
		return &cause{
			fmt.Sprintf("datagrams come from %v, and not from the hub's address %v", t.LastStranger, t.Hub.Addr()),
			"if that is the hub too, give the same address to its --peers and to --hub",
		}
	}
	return &cause{
		fmt.Sprintf("nothing has been heard from the hub at %v", t.Hub),
		"run tapmld show there, and check its --allow and --vni, and that no firewall blocks the UDP port either way, nor a NAT inside the VPN",
	}
}

// refusedPeer is the hub's side. The hub may be nil.
func refusedPeer(h *control.Hub) *finding {
	if h == nil {
		return nil
	}
	var found *finding
	least := recentCall
	for _, d := range h.Drops {
		if c := explainTunnel(d.Reason, h); c != nil && d.Idle < least {
			found, least = &finding{fmt.Sprintf("The hub dropped a datagram %v ago", d.Idle), *c}, d.Idle
		}
	}
	return found
}

func explainTunnel(reason string, h *control.Hub) *cause {
	switch reason {
	case control.DropStranger:
		return &cause{fmt.Sprintf("it came from %v, which is outside --allow", h.LastStranger), fmt.Sprintf("if that is meant to be a peer, add --allow %v", h.LastStranger)}
	case control.DropOtherVNI:
		return &cause{fmt.Sprintf("a peer uses VNI %d, and the hub %d", h.LastVNI, h.VNI), "give both the same --vni"}
	case control.DropPeerLimit:
		return &cause{fmt.Sprintf("it came from a new peer, and the hub is at its limit of %d", h.MaxPeers), "raise --max-peers"}
	case control.DropSpoofed:
		return &cause{"a peer has sent from the address of another peer", "give each sender an address of its own"}
	case control.DropWrongInterface:
		return wrongInterface(h.LastWrongInterface)
	case control.DropTooBig:
		return &cause{"a peer has sent a packet that is larger than the hub's MTU", "give every node the same --vxlan-mtu"}
	case control.DropQueueFull:
		return &cause{"a peer sends faster than the hub handles its frames", "look for it in the table of links; the other peers lose nothing"}
	case control.DropNoLink:
		return &cause{"no link could be made for a new peer: " + h.LastError, "check the flags that apply to peers"}
	}
	return nil
}

func wrongInterface(from *netip.Addr) *cause {
	return &cause{
		fmt.Sprintf("a datagram from %v came by another interface than the one that leads there, so not through the VPN", from),
		fmt.Sprintf("check the route with: ip route get %v; if it is meant to differ, add --asymmetric-routes", from),
	}
}

func hubHasNone(s control.Status, quiet silence) *cause {
	if s.Link.Tunnel == nil {
		return nil
	}
	return silentSource(s, quiet)
}

// behindNAT takes a hub that may be nil.
func behindNAT(h *control.Hub) *finding {
	if h == nil || h.Translated == nil || *h.Translated >= recentCall {
		return nil
	}
	return &finding{fmt.Sprintf("A peer is behind a NAT at %v, and may get nothing", h.LastTranslated), cause{
		fmt.Sprintf("its datagrams come from another port than %d, to which the hub answers", h.Local.Port()),
		"route the peer's own address through the VPN, and turn masquerading off; or run tapmld proxy --hub on the router that does the NAT",
	}}
}

var tailscaleIPv6 = netip.MustParsePrefix("fd7a:115c:a1e0::/48")

func lostFragments(s control.Status) *finding {
	affected := s.Link.Tunnel != nil && s.Link.Tunnel.Hub != nil && tailscaleIPv6.Contains(s.Link.Tunnel.Hub.Addr())
	if s.Proxy != nil {
		affected = affected || slices.ContainsFunc(s.Proxy.Links, func(l control.ProxyLink) bool {
			peer, _ := netip.ParseAddr(l.Name) // A device's name is no address.
			return tailscaleIPv6.Contains(peer)
		})
	}
	if !affected {
		return nil
	}
	return &finding{"Payloads over 1,162 bytes may be lost in the VPN", cause{
		"they go in IPv6 fragments, which Tailscale 1.102 drops", "give --hub, --peers and --allow the IPv4 addresses of Tailscale",
	}}
}
