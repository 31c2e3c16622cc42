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
	states    []searchState // by address
	isWanted  func(netip.Addr) bool
	replaced  atomic.Bool
}

type searchState struct {
	asking   atomic.Bool // the last write has yet to return
	hubUntil atomic.Pointer[time.Time]
}

// hubMemory is longer than another hub keeps a peer that is silent, by default.
const hubMemory = 10 * time.Minute

func newSearch(t *tunnel, options HubOptions, isWanted func(netip.Addr) bool) *search {
	s := &search{tunnel: t, query: t.generalQuery(options.linkLocal()), isWanted: isWanted}
	if !options.NoSearch {
		s.addresses = addressesIn(options.Allow)
	}
	s.states = make([]searchState, len(s.addresses))
	return s
}

// setHub notes whether an address is another hub's. An older one takes our Query for a
// peer's, and would in turn be taken for ours.
func (s *search) setHub(a netip.Addr, hub bool) {
	if i, ok := slices.BinarySearchFunc(s.addresses, a, netip.Addr.Compare); ok {
		var until time.Time
		if hub {
			until = time.Now().Add(hubMemory)
		}
		s.states[i].hubUntil.Store(&until)
	}
}

func (s *search) isHub(a netip.Addr) bool {
	i, ok := slices.BinarySearchFunc(s.addresses, a, netip.Addr.Compare)
	if !ok {
		return false
	}
	until := s.states[i].hubUntil.Load()
	return until != nil && time.Now().Before(*until)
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

// handOver tells next which addresses are other hubs'.
func (s *search) handOver(next *search) {
	for _, a := range s.addresses {
		next.setHub(a, s.isHub(a))
	}
}

// run returns when the tunnel ends, or another search has taken over.
func (s *search) run() {
	// All Queries share one sibling, as Linux may give a datagram that arrives to one that is
	// being closed. At their pace, those that wait for ARP do not fill it.
	var way destination
	defer way.close()
	for next := time.Now(); len(s.addresses) > 0 && s.tunnel.sleep(time.Until(next)); next = next.Add(searchRound) {
		if time.Since(next) > searchRound { // The machine has slept.
			next = time.Now()
		}
		if way.sibling == nil { // There may have been no descriptor for it so far.
			s.tunnel.socket.isolate(&way, true)
		}
		own := s.ownAddresses()
		for i, a := range s.addresses {
			if !s.tunnel.sleep(time.Until(next.Add(time.Duration(i)*searchPace))) || s.replaced.Load() {
				return
			}
			if !slices.Contains(own, a) && s.isWanted(a) && !s.isHub(a) && s.isInside(a) && !s.states[i].asking.Swap(true) {
				go s.ask(i, way.sibling)
			}
		}
	}
}

func (s *search) ask(i int, by *sibling) {
	defer s.states[i].asking.Store(false)
	to := s.tunnel.socket.destinationOf(s.addresses[i])
	to.sibling, to.neverWaits = by, true
	_, _ = s.tunnel.socket.write(batchOf(s.query), to) // Most addresses are nobody's.
}

// isInside keeps the Queries from leaving by the default route, for addresses that the VPN
// does not have.
func (s *search) isInside(a netip.Addr) bool {
	k := s.tunnel.socket.kernel
	return k == nil || k.isInside(a, s.tunnel.socket.local.Addr())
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
