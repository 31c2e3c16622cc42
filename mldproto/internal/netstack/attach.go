package netstack

import (
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/node"
)

// attachments is the groups that netstack's endpoint is in on users' behalf. It
// delivers nothing for any other. Its record is three times the size of ours, so
// a group is attached only when its first packet comes.
type attachments struct {
	inner stack.GroupAddressableEndpoint
	table *node.Table

	mu     sync.RWMutex
	groups map[addr.Addr]struct{}
}

// ensure attaches group if users want it, and netstack has not joined it itself.
func (a *attachments) ensure(group addr.Addr) {
	if a.has(group) || !a.needed(group) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, has := a.groups[group]; !has && a.needed(group) {
		_ = a.inner.JoinGroup(tcpip.AddrFrom16(group)) // It fails only for unicast.
		a.groups[group] = struct{}{}
	}
}

// release undoes ensure for those of groups that the last user has left.
func (a *attachments) release(groups ...addr.Addr) {
	for _, group := range groups {
		if !a.has(group) || a.used(group) {
			continue
		}
		a.mu.Lock()
		if _, has := a.groups[group]; has && !a.used(group) {
			_ = a.inner.LeaveGroup(tcpip.AddrFrom16(group)) // It fails only if not joined.
			delete(a.groups, group)
		}
		a.mu.Unlock()
	}
}

func (a *attachments) has(group addr.Addr) bool {
	a.mu.RLock()
	defer a.mu.RUnlock()
	_, has := a.groups[group]
	return has
}

func (a *attachments) len() int {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return len(a.groups)
}

func (a *attachments) needed(group addr.Addr) bool {
	users, own := a.table.Holders(group)
	return users && !own
}

func (a *attachments) used(group addr.Addr) bool {
	users, _ := a.table.Holders(group)
	return users
}
