package mldproto

import (
	"fmt"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
)

// Handle holds source filters, as a socket does, but has no port and receives
// nothing. A gateway uses one to listen on behalf of others.
type Handle struct{ socket }

// NewHandle returns a handle that listens to nothing yet.
func NewHandle(s *stack.Stack) (*Handle, error) {
	p, err := netstack.ProtocolOf(s)
	if err != nil {
		return nil, err
	}
	return &Handle{socket{p.NewSocket()}}, nil
}

// Close leaves all groups, and waits for the leaves to be sent.
func (h *Handle) Close() error {
	flush, err := h.filters.Close()
	if err == nil {
		flush()
	}
	return err
}

// socket is the filter calls that Conn, Filters and Handle share.
type socket struct{ filters *netstack.Socket }

// JoinGroup listens to all sources of group. In this call and those like it, NIC
// zero stands for the NIC on which the socket has the group, or else the one that
// the stack's routes choose for it.
func (s *socket) JoinGroup(nic tcpip.NICID, group netip.Addr) error {
	return wrap("join", group, s.edit(nic, group, (*filter.Socket).Join))
}

// LeaveGroup stops listening to group, however it was joined.
func (s *socket) LeaveGroup(nic tcpip.NICID, group netip.Addr) error {
	return wrap(leave, group, s.edit(nic, group, (*filter.Socket).Leave))
}

// JoinSourceSpecificGroup adds source to those wanted of group. It fails on a
// group that was joined for all sources.
func (s *socket) JoinSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error {
	return wrap("join a source of", group, s.editSource(nic, group, filter.Include, source, (*filter.Socket).AddSource))
}

// LeaveSourceSpecificGroup undoes JoinSourceSpecificGroup. With the last source
// it leaves the group.
func (s *socket) LeaveSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error {
	return wrap("leave a source of", group, s.editSource(nic, group, filter.Include, source, (*filter.Socket).RemoveSource))
}

// ExcludeSourceSpecificGroup blocks source in a group that was joined for all
// sources.
func (s *socket) ExcludeSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error {
	return wrap("block a source of", group, s.editSource(nic, group, filter.Exclude, source, (*filter.Socket).AddSource))
}

// IncludeSourceSpecificGroup undoes ExcludeSourceSpecificGroup.
func (s *socket) IncludeSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error {
	return wrap("unblock a source of", group, s.editSource(nic, group, filter.Exclude, source, (*filter.Socket).RemoveSource))
}

// SetFilter replaces the whole filter for group in one step: it is RFC 3810's
// IPv6MulticastListen. INCLUDE{} leaves the group, joined or not. A source may
// be listed twice.
func (s *socket) SetFilter(nic tcpip.NICID, group netip.Addr, f Filter) error {
	core, err := f.toCore()
	if err == nil {
		err = s.edit(nic, group, func(fs *filter.Socket, g addr.Addr) (filter.Change, error) { return fs.Set(g, core) })
	}
	return wrap("set the filter of", group, err)
}

// Filter returns the filter for group, which is INCLUDE{} if it is not joined.
func (s *socket) Filter(nic tcpip.NICID, group netip.Addr) (Filter, error) {
	var f filter.Filter
	err := checkGroup(group)
	if err == nil {
		f, err = s.filters.Filter(nic, group.As16())
	}
	return exportFilter(f), wrap("get the filter of", group, err)
}

const leave = "leave"

func wrap(call string, group netip.Addr, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %v: %w", call, group, errnoError{err, filterErrno(err, call == leave)})
}

func (s *socket) edit(nic tcpip.NICID, group netip.Addr, call node.SocketEdit) error {
	if err := checkGroup(group); err != nil {
		return err
	}
	return s.filters.Edit(nic, group.As16(), call)
}

type sourceEdit func(*filter.Socket, addr.Addr, filter.Mode, addr.Addr) (filter.Change, error)

func (s *socket) editSource(nic tcpip.NICID, group netip.Addr, mode filter.Mode, source netip.Addr, f sourceEdit) error {
	if err := checkSource(source); err != nil {
		return err
	}
	return s.edit(nic, group, func(fs *filter.Socket, g addr.Addr) (filter.Change, error) { return f(fs, g, mode, source.As16()) })
}
