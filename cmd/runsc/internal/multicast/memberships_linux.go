package multicast

import (
	"net/netip"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// The limits on a guest. An entry is one socket's membership of a group, or one
// source in its filter.
const (
	maxSources        = 64 // in one filter, as by Linux's default net.ipv6.mld_max_msf
	maxSocketEntries  = 1 << 12
	maxSandboxEntries = 1 << 16
)

// membership is a group on a link.
type membership struct {
	nic   tcpip.NICID
	group netip.Addr
}

// memberships is a copy of one socket's filters. The limits count it, /proc lists it,
// and a checkpoint saves it: by then the NICs, which hold the filters, may be gone.
// The sandbox's lock guards it.
type memberships struct {
	stack   *stack.Stack
	filters map[membership]mldproto.Filter
	entries int
}

// sandbox is the memberships in all network namespaces, since a guest can make its
// own. Each sandbox is one process.
var sandbox = struct {
	sync.Mutex
	sockets map[*memberships]struct{} // those with any
	entries int
}{sockets: map[*memberships]struct{}{}}

func (m *memberships) hasRoomLocked(more int) bool {
	return m.entries+more <= maxSocketEntries && sandbox.entries+more <= maxSandboxEntries
}

// setLocked takes note of a filter. INCLUDE{} is a leave.
func (m *memberships) setLocked(key membership, f mldproto.Filter) {
	growth := entries(f) - entries(m.filters[key])
	m.entries += growth
	sandbox.entries += growth
	switch {
	case m.entries == 0:
		m.filters = nil
		delete(sandbox.sockets, m)
	case entries(f) == 0:
		delete(m.filters, key)
	case m.filters == nil:
		m.filters = map[membership]mldproto.Filter{key: f}
		sandbox.sockets[m] = struct{}{}
	default:
		m.filters[key] = f
	}
}

func (m *memberships) clear() {
	sandbox.Lock()
	defer sandbox.Unlock()
	for key := range m.filters {
		m.setLocked(key, mldproto.Filter{})
	}
}

// linkLocked returns the link that a request means when it names none: the first on
// which the socket has the group, or else the one that the routes choose, or zero.
func (m *memberships) linkLocked(group netip.Addr) (nic tcpip.NICID) {
	for key := range m.filters {
		if key.group == group && (nic == 0 || key.nic < nic) {
			nic = key.nic
		}
	}
	if nic == 0 {
		return routeTo(m.stack, tcpip.AddrFrom16(group.As16()))
	}
	return nic
}

// entries returns what a filter counts for against the limits. It is zero for INCLUDE{}.
func entries(f mldproto.Filter) int {
	if f.Mode == mldproto.ModeInclude && len(f.Sources) == 0 {
		return 0
	}
	return 1 + len(f.Sources)
}
