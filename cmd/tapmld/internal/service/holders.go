package service

import (
	"net"
	"net/netip"
	"slices"
)

// Holder is an interface of the machine that has some address.
type Holder struct {
	net.Interface
	own netip.Prefix // that address
	all []netip.Prefix
}

// HoldersOf ignores a's zone, and returns none if the machine will not tell.
func HoldersOf(a netip.Addr) (holders []Holder) {
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		h := Holder{Interface: i}
		addresses, _ := i.Addrs()
		for _, address := range addresses {
			if p, err := netip.ParsePrefix(address.String()); err == nil {
				h.all = append(h.all, p)
			}
		}
		if at := slices.IndexFunc(h.all, func(p netip.Prefix) bool { return p.Addr() == a.WithZone("") }); at >= 0 {
			h.own = h.all[at]
			holders = append(holders, h)
		}
	}
	return holders
}
