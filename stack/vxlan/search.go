package vxlan

import (
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"
)

// A search asks each of up to maxSearched addresses once in a round. It spreads them out,
// as on a network with ARP each that nobody has takes an entry of the kernel's for a while.
const (
	maxSearched = 1024
	searchRound = 10 * time.Second
	searchPace  = 9 * time.Millisecond
)

// search finds the peers that do not speak unasked, such as Linux's vxlan device, after
// the hub has restarted or they have moved. It sends a Query to each allowed address that
// it has not heard from.
type search struct {
	tunnel    *tunnel
	query     []byte
	addresses []netip.Addr
	asking    []atomic.Bool // by address: the last write has yet to return
	isWanted  func(netip.Addr) bool
}

// addressesIn returns nil if there are too many to search.
func addressesIn(allowed []netip.Prefix) (list []netip.Addr) {
	for _, p := range allowed {
		for a := p.Masked().Addr(); p.Contains(a) && len(list) <= 2*maxSearched; a = a.Next() {
			list = append(list, a)
		}
	}
	overflowed := len(list) > 2*maxSearched
	slices.SortFunc(list, netip.Addr.Compare)
	if list = slices.Compact(list); overflowed || len(list) > maxSearched {
		return nil
	}
	return slices.DeleteFunc(list, func(a netip.Addr) bool { return !isNode(a) })
}

// run returns when the tunnel ends.
func (s *search) run(round time.Duration) {
	s.asking = make([]atomic.Bool, len(s.addresses))
	for next := time.Now(); s.tunnel.sleep(time.Until(next)); next = next.Add(round) {
		if time.Since(next) > round { // The machine has slept.
			next = time.Now()
		}
		own := s.ownAddresses()
		for i, a := range s.addresses {
			if !s.tunnel.sleep(time.Until(next.Add(time.Duration(i) * searchPace))) {
				return
			}
			if !slices.Contains(own, a) && s.isWanted(a) && !s.asking[i].Swap(true) {
				go s.ask(i)
			}
		}
	}
}

func (s *search) ask(i int) {
	defer s.asking[i].Store(false)
	to := s.tunnel.socket.destinationOf(s.addresses[i])
	defer to.close()
	s.tunnel.socket.isolate(to, true)
	_ = s.tunnel.socket.write(s.query, to) // Most addresses are nobody's.
}

func (s *search) ownAddresses() (own []netip.Addr) {
	if bound := s.tunnel.socket.local.Addr(); !bound.IsUnspecified() {
		return []netip.Addr{bound}
	}
	all, _ := net.InterfaceAddrs() // Without them, the hub hears its own Query, and ignores it.
	for _, a := range all {
		if p, err := netip.ParsePrefix(a.String()); err == nil {
			own = append(own, p.Addr().Unmap())
		}
	}
	return own
}
