package node

import (
	"errors"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// ErrUpstream is why a router cannot start where the node relays (RFC 4605 §3).
var ErrUpstream = errors.New("the NIC is a proxy's upstream link, where no router may run")

// StartRelay makes this a proxy's upstream link, on which the node reports what
// other links want as if it wanted that itself.
func (n *Node) StartRelay() error {
	switch {
	case n.loopback:
		return ErrLoopback
	case n.roles.router != nil:
		return ErrRouterRunning
	}
	n.relay = n.Table.groups.NewRelay()
	return nil
}

// Relay changes what the other links want of a group; see [filter.Relay.Set].
func (n *Node) Relay(now sched.Time, group addr.Addr, anySource bool, sources []filter.Listed) {
	n.editRelay(now, group, func(addr.Addr) filter.Change { return n.relay.Set(group, anySource, sources) })
}

// StopRelay undoes StartRelay and every Relay.
func (n *Node) StopRelay(now sched.Time) {
	for _, group := range n.relay.Groups() {
		n.editRelay(now, group, n.relay.Leave)
	}
	n.relay = nil
}

func (n *Node) editRelay(now sched.Time, group addr.Addr, call func(addr.Addr) filter.Change) {
	_ = n.Edit(now, group, func(*Table, addr.Addr) (filter.Change, error) { return call(group), nil }) // It cannot fail.
}
