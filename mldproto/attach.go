package mldproto

import (
	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// attach joins the inner endpoint to a group that users want, as it delivers
// nothing else. Its record is three times the size of ours, so this waits for
// the group's first packet. While the join is under way, the group is in
// e.attached as false.
func (e *endpoint) attach(group addr.Addr) {
	e.tableMu.RLock()
	needed := e.needsAttachLocked(group)
	e.tableMu.RUnlock()
	if !needed {
		return
	}

	e.attachMu.Lock()
	defer e.attachMu.Unlock()
	e.tableMu.Lock()
	if needed = e.needsAttachLocked(group); needed {
		e.attached[group] = false
	}
	e.tableMu.Unlock()
	if needed {
		_ = e.innerEndpoint.JoinGroup(tcpip.AddrFrom16(group)) // It fails only for unicast.
		e.tableMu.Lock()
		e.attached[group] = true
		e.tableMu.Unlock()
	}
}

func (e *endpoint) needsAttachLocked(group addr.Addr) bool {
	if e.attached[group] {
		return false
	}
	users, own := e.table.Holders(group)
	return users && !own
}

// detachIfUnused undoes attach once the last user has left.
func (e *endpoint) detachIfUnused(group addr.Addr) {
	e.tableMu.RLock()
	needed := e.needsDetachLocked(group)
	e.tableMu.RUnlock()
	if !needed {
		return
	}

	e.attachMu.Lock()
	defer e.attachMu.Unlock()
	e.tableMu.Lock()
	if needed = e.needsDetachLocked(group); needed {
		delete(e.attached, group)
	}
	e.tableMu.Unlock()
	if needed {
		_ = e.innerEndpoint.LeaveGroup(tcpip.AddrFrom16(group)) // It fails only if not joined.
	}
}

func (e *endpoint) needsDetachLocked(group addr.Addr) bool {
	if _, ok := e.attached[group]; !ok {
		return false
	}
	users, _ := e.table.Holders(group)
	return !users
}
