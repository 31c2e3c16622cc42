package mldproto

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
)

// Handle holds source filters, as a socket does, but has no port and receives
// nothing. A gateway uses one to listen on behalf of others.
type Handle struct{ socket }

// NewHandle returns a handle that listens to nothing yet.
func NewHandle(s *stack.Stack) (*Handle, error) {
	p, err := protocolOf(s)
	if err != nil {
		return nil, err
	}
	return &Handle{socket{protocol: p}}, nil
}

// Close leaves all groups, and waits for the leaves to be sent.
func (h *Handle) Close() error {
	left, err := h.close()
	flushAll(left)
	return err
}

// socket is the filter calls that Conn and Handle share. The filters themselves
// are kept by each NIC's endpoint, and go with it.
type socket struct {
	protocol *protocol

	mu     sync.Mutex // held during a call, so that none follows close
	closed bool
}

// JoinGroup listens to all sources of group.
func (s *socket) JoinGroup(nic tcpip.NICID, group netip.Addr) error {
	return wrap("join", group, s.edit(nic, group, (*filter.Socket).Join))
}

// LeaveGroup stops listening to group, however it was joined.
func (s *socket) LeaveGroup(nic tcpip.NICID, group netip.Addr) error {
	return wrap("leave", group, s.edit(nic, group, (*filter.Socket).Leave))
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
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.endpointLocked(nic, group)
	if err != nil {
		return Filter{}, wrap("get the filter of", group, err)
	}
	e.tableMu.RLock()
	defer e.tableMu.RUnlock()
	return exportFilter(e.sockets[s].Filter(group.As16())), nil
}

func wrap(call string, group netip.Addr, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %v: %w", call, group, err)
}

func (s *socket) endpointLocked(nic tcpip.NICID, group netip.Addr) (*endpoint, error) {
	if s.closed {
		return nil, ErrClosed
	}
	if err := checkGroup(group); err != nil {
		return nil, err
	}
	return s.protocol.openEndpoint(nic)
}

func (s *socket) edit(nic tcpip.NICID, group netip.Addr, f func(*filter.Socket, addr.Addr) (filter.Change, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.endpointLocked(nic, group)
	if err != nil {
		return err
	}
	return e.edit(group.As16(), func(g addr.Addr) (filter.Change, error) {
		if err := e.closedErrLocked(); err != nil {
			return filter.Change{}, err
		}
		filters := e.sockets[s]
		if filters == nil {
			filters = e.table.NewSocket()
			e.sockets[s] = filters
		}
		return f(filters, g)
	})
}

type sourceEdit func(*filter.Socket, addr.Addr, filter.Mode, addr.Addr) (filter.Change, error)

func (s *socket) editSource(nic tcpip.NICID, group netip.Addr, mode filter.Mode, source netip.Addr, f sourceEdit) error {
	if err := checkSource(source); err != nil {
		return err
	}
	return s.edit(nic, group, func(fs *filter.Socket, g addr.Addr) (filter.Change, error) { return f(fs, g, mode, source.As16()) })
}

// close leaves every group, and returns the endpoints on which it had any.
func (s *socket) close() ([]*endpoint, error) {
	s.mu.Lock()
	was := s.closed
	s.closed = true
	s.mu.Unlock()
	if was {
		return nil, ErrClosed
	}
	return slices.DeleteFunc(s.protocol.allEndpoints(), func(e *endpoint) bool { return !e.removeSocket(s) }), nil
}

func flushAll(endpoints []*endpoint) {
	for _, e := range endpoints {
		e.flush()
	}
}

// removeSocket reports whether s had any filter here. It takes the locks for
// one group at a time, so that traffic flows meanwhile.
func (e *endpoint) removeSocket(s *socket) bool {
	e.mu.Lock()
	e.tableMu.Lock()
	filters := e.sockets[s]
	delete(e.sockets, s)
	e.tableMu.Unlock()
	e.mu.Unlock()
	if filters == nil {
		return false
	}
	groups := filters.Groups()
	for _, group := range groups {
		_ = e.edit(group, filters.Leave) // It fails only if not joined.
	}
	return len(groups) > 0
}
