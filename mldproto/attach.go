package mldproto

import (
	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// attach joins the inner endpoint to a group that users want, as it delivers
// nothing else. Its record is three times the size of ours, so this waits for
// the group's first packet.
func (e *endpoint) attach(group addr.Addr) { e.setAttached(group, true) }

// detachIfUnused undoes attach once the last user has left.
func (e *endpoint) detachIfUnused(group addr.Addr) { e.setAttached(group, false) }

// setAttached joins or leaves the inner endpoint, if that is called for. While
// it does, the group is in e.attached as false, so that both packets and leaves
// wait their turn.
func (e *endpoint) setAttached(group addr.Addr, join bool) {
	e.tableMu.RLock()
	needed := e.needsLocked(group, join)
	e.tableMu.RUnlock()
	if !needed {
		return
	}

	e.attachMu.Lock()
	defer e.attachMu.Unlock()
	e.tableMu.Lock()
	if needed = e.needsLocked(group, join); needed {
		e.attached[group] = false
	}
	e.tableMu.Unlock()
	if !needed {
		return
	}

	call := e.innerEndpoint.LeaveGroup
	if join {
		call = e.innerEndpoint.JoinGroup
	}
	_ = call(tcpip.AddrFrom16(group)) // They fail only for unicast, and if not joined.
	e.tableMu.Lock()
	defer e.tableMu.Unlock()
	if e.attached[group] = true; !join {
		delete(e.attached, group)
	}
}

func (e *endpoint) needsLocked(group addr.Addr, join bool) bool {
	done, begun := e.attached[group]
	if join && done || !join && !begun {
		return false
	}
	users, own := e.table.Holders(group)
	if join {
		return users && !own
	}
	return !users
}
