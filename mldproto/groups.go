package mldproto

import (
	"errors"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// tableEdit is a call on the filter table. It runs with mu and tableMu held.
type tableEdit func(group addr.Addr) (filter.Change, error)

// edit changes what users want of one group.
func (e *endpoint) edit(group addr.Addr, f tableEdit) (err error) {
	e.update(func(now sched.Time) { err = e.editLocked(now, group, f) })
	e.detachIfUnused(group)
	return err
}

func (e *endpoint) editLocked(now sched.Time, group addr.Addr, f tableEdit) error {
	e.tableMu.Lock()
	change, err := f(group)
	e.tableMu.Unlock()
	if err != nil || change.None() {
		return err
	}
	e.listener.Changed(now, change)
	if e.watchedLocked() {
		e.emitLocked(Event{Kind: EventGroup, Membership: e.membershipLocked(group)})
	}
	return nil
}

// ownLocked mirrors a join or leave that the inner endpoint makes for itself.
func (e *endpoint) ownLocked(now sched.Time, group addr.Addr, join bool) {
	f := e.table.LeaveOwn
	if join {
		f = e.table.JoinOwn
	}
	_ = e.editLocked(now, group, f) // A user may have left it first; see LeaveGroup.
}

func (e *endpoint) membershipLocked(group addr.Addr) Membership {
	return Membership{group.Netip(), exportFilter(e.table.Filter(group, nil))}
}

// JoinGroup implements stack.GroupAddressableEndpoint.
func (e *endpoint) JoinGroup(group tcpip.Address) tcpip.Error {
	if !header.IsV6MulticastAddress(group) {
		return &tcpip.ErrBadAddress{}
	}
	err := e.edit(group.As16(), e.table.JoinPlain)
	if err == nil {
		return nil
	}
	e.warn(warning{kind: warnJoinRefused, err: err})
	if errors.Is(err, ErrLimit) {
		return &tcpip.ErrNoBufferSpace{}
	}
	return &tcpip.ErrInvalidOptionValue{}
}

// LeaveGroup implements stack.GroupAddressableEndpoint.
func (e *endpoint) LeaveGroup(group tcpip.Address) tcpip.Error {
	switch {
	case !header.IsV6MulticastAddress(group):
	case e.edit(group.As16(), e.table.LeavePlain) == nil:
		return nil
	case e.edit(group.As16(), e.table.LeaveOwn) == nil:
		// Netstack lets a user leave a group that it joined for itself.
		return e.innerEndpoint.LeaveGroup(group)
	}
	return &tcpip.ErrBadLocalAddress{}
}

// IsInGroup implements stack.GroupAddressableEndpoint.
func (e *endpoint) IsInGroup(group tcpip.Address) bool {
	if !header.IsV6MulticastAddress(group) {
		return false
	}
	e.tableMu.RLock()
	defer e.tableMu.RUnlock()
	return e.table.Has(group.As16())
}
