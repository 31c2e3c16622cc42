package stack

import (
	"math"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// gatewayLinks gives each link of a gateway its ID, and passes netstack's events on
// to the link that they are about. The zero value has none.
type gatewayLinks struct {
	unusedEvents

	mu      sync.RWMutex
	configs map[tcpip.NICID]*autoconfig
	lastID  tcpip.NICID // of a downstream link
}

// add sets the ID of the link's NIC. A downstream link's is not used again until the
// IDs have run out.
func (ls *gatewayLinks) add(config *autoconfig) error {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	id := NIC
	if config.nic.downstream {
		for id == NIC || ls.configs[id] != nil {
			id = ls.lastID%math.MaxInt32 + 1
			ls.lastID = id
		}
	} else if ls.configs[id] != nil {
		return mldproto.ErrUpstreamTaken
	}
	if ls.configs == nil {
		ls.configs = map[tcpip.NICID]*autoconfig{}
	}
	config.nic.id, ls.configs[id] = id, config
	return nil
}

func (ls *gatewayLinks) remove(id tcpip.NICID) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	delete(ls.configs, id)
}

func (ls *gatewayLinks) advertisers() (list []*advertiser) {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	for _, c := range ls.configs {
		list = append(list, c.advertiser)
	}
	return list
}

func (ls *gatewayLinks) tell(id tcpip.NICID, event func(*autoconfig)) {
	ls.mu.RLock()
	c := ls.configs[id]
	ls.mu.RUnlock()
	if c != nil {
		event(c)
	}
}

func (ls *gatewayLinks) OnDuplicateAddressDetectionResult(id tcpip.NICID, a tcpip.Address, result netstack.DADResult) {
	ls.tell(id, func(c *autoconfig) { c.OnDuplicateAddressDetectionResult(id, a, result) })
}

func (ls *gatewayLinks) OnOffLinkRouteUpdated(id tcpip.NICID, to tcpip.Subnet, via tcpip.Address, preference header.NDPRoutePreference) {
	ls.tell(id, func(c *autoconfig) { c.OnOffLinkRouteUpdated(id, to, via, preference) })
}

func (ls *gatewayLinks) OnOffLinkRouteInvalidated(id tcpip.NICID, to tcpip.Subnet, via tcpip.Address) {
	ls.tell(id, func(c *autoconfig) { c.OnOffLinkRouteInvalidated(id, to, via) })
}

func (ls *gatewayLinks) OnOnLinkPrefixDiscovered(id tcpip.NICID, prefix tcpip.Subnet) {
	ls.tell(id, func(c *autoconfig) { c.OnOnLinkPrefixDiscovered(id, prefix) })
}

func (ls *gatewayLinks) OnOnLinkPrefixInvalidated(id tcpip.NICID, prefix tcpip.Subnet) {
	ls.tell(id, func(c *autoconfig) { c.OnOnLinkPrefixInvalidated(id, prefix) })
}

func (ls *gatewayLinks) OnAutoGenAddressInvalidated(id tcpip.NICID, a tcpip.AddressWithPrefix) {
	ls.tell(id, func(c *autoconfig) { c.OnAutoGenAddressInvalidated(id, a) })
}

func (ls *gatewayLinks) OnNeighborAdded(id tcpip.NICID, neighbor netstack.NeighborEntry) {
	ls.OnNeighborChanged(id, neighbor)
}

func (ls *gatewayLinks) OnNeighborChanged(id tcpip.NICID, neighbor netstack.NeighborEntry) {
	ls.tell(id, func(c *autoconfig) { c.OnNeighborChanged(id, neighbor) })
}
