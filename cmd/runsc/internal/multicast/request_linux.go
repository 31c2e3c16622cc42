package multicast

import (
	"net/netip"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto"
)

// filters is what mldproto.Filters and mldproto.Handle share.
type filters interface {
	JoinGroup(tcpip.NICID, netip.Addr) error
	LeaveGroup(tcpip.NICID, netip.Addr) error
	JoinSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error
	LeaveSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error
	ExcludeSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error
	IncludeSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error
	SetFilter(tcpip.NICID, netip.Addr, mldproto.Filter) error
	Filter(tcpip.NICID, netip.Addr) (mldproto.Filter, error)
}

// apply carries the request out on a link, which is its own if it names one.
func (r request) apply(f filters, nic tcpip.NICID) error {
	switch r.option {
	case unix.MCAST_JOIN_GROUP:
		return f.JoinGroup(nic, r.group)
	case unix.MCAST_LEAVE_GROUP:
		return f.LeaveGroup(nic, r.group)
	case unix.MCAST_JOIN_SOURCE_GROUP:
		return f.JoinSourceSpecificGroup(nic, r.group, r.source)
	case unix.MCAST_LEAVE_SOURCE_GROUP:
		return f.LeaveSourceSpecificGroup(nic, r.group, r.source)
	case unix.MCAST_BLOCK_SOURCE:
		return f.ExcludeSourceSpecificGroup(nic, r.group, r.source)
	case unix.MCAST_UNBLOCK_SOURCE:
		return f.IncludeSourceSpecificGroup(nic, r.group, r.source)
	default:
		return r.setFilter(f, nic)
	}
}

// setFilter is stricter than RFC 3678, as Linux is. INCLUDE{} is a leave, which can
// fail. Any other filter needs an earlier join, and the index of its interface.
func (r request) setFilter(f filters, nic tcpip.NICID) error {
	switch before, err := f.Filter(nic, r.group); {
	case err != nil:
		return err
	case entries(r.filter) == 0:
		return f.LeaveGroup(nic, r.group)
	case entries(before) == 0 || r.nic == 0:
		return unix.EINVAL
	}
	return f.SetFilter(nic, r.group, r.filter)
}

// entriesAfter returns the entries that a filter has if the request succeeds.
func (r request) entriesAfter(before mldproto.Filter) int {
	switch n := entries(before); r.option {
	case unix.MCAST_JOIN_GROUP:
		return 1
	case unix.MCAST_LEAVE_GROUP:
		return 0
	case unix.MCAST_JOIN_SOURCE_GROUP, unix.MCAST_BLOCK_SOURCE:
		return max(n, 1) + 1
	case unix.MCAST_LEAVE_SOURCE_GROUP, unix.MCAST_UNBLOCK_SOURCE:
		if before.Mode == mldproto.ModeInclude && len(before.Sources) <= 1 {
			return 0 // The group goes with its last source.
		}
		return n - 1
	default:
		return entries(r.filter)
	}
}
