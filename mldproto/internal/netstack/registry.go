package netstack

import (
	"maps"
	"slices"
	"strconv"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// registry finds a stack's NICs. The zero value is empty.
type registry struct {
	mu     sync.RWMutex
	byID   map[tcpip.NICID]*NIC
	byName map[string]*NIC // by the name that each had when it was filed
	names  map[*NIC]string
}

func (r *registry) add(nic *NIC) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byID == nil {
		r.byID, r.byName, r.names = map[tcpip.NICID]*NIC{}, map[string]*NIC{}, map[*NIC]string{}
	}
	r.byID[nic.id] = nic
	r.fileLocked(nic, nic.egress.Name())
}

func (r *registry) remove(nic *NIC) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byID[nic.id] == nic {
		delete(r.byID, nic.id)
	}
	r.fileLocked(nic, "")
}

// fileLocked files nic under name alone, or under none if that is empty.
func (r *registry) fileLocked(nic *NIC, name string) {
	if old := r.names[nic]; r.byName[old] == nic {
		delete(r.byName, old)
	}
	if delete(r.names, nic); name != "" {
		r.byName[name], r.names[nic] = nic, name
	}
}

// get returns nil for an unknown ID.
func (r *registry) get(id tcpip.NICID) *NIC {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.byID[id]
}

func (r *registry) len() int {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.byID)
}

func (r *registry) all() []*NIC {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.byID))
}

// find returns the NIC that has a name or a number, or nil.
func (r *registry) find(zone string) *NIC {
	r.mu.RLock()
	nic := r.byName[zone]
	r.mu.RUnlock()
	if nic != nil && nic.egress.Name() == zone {
		return nic
	}
	if id, err := strconv.ParseInt(zone, 10, 32); err == nil {
		if nic := r.get(tcpip.NICID(id)); nic != nil {
			return nic
		}
	}

	// Netstack tells nobody when it renames a NIC.
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, nic := range r.byID {
		if nic.egress.Name() == zone {
			r.fileLocked(nic, zone)
			return nic
		}
	}
	return nil
}
