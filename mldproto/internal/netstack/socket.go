package netstack

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

var lastSocketID atomic.Uint64

// Socket is one user's source filters, on any number of NICs. The filters
// themselves are in each NIC's table, and go with it.
type Socket struct {
	Protocol  *Protocol
	ID        filter.SocketID
	admitsAll atomic.Bool

	mu     sync.Mutex               // held during an edit, so that none follows Close
	nics   map[tcpip.NICID]struct{} // where it has had filters
	closed bool
}

// NewSocket returns a socket that listens to nothing.
func (p *Protocol) NewSocket() *Socket {
	return &Socket{Protocol: p, ID: filter.SocketID(lastSocketID.Add(1))}
}

// Edit makes a call on the socket's filter for a group. NIC zero stands for the
// one on which the socket has the group, or else the one that the routes choose.
func (s *Socket) Edit(id tcpip.NICID, group addr.Addr, call node.SocketEdit) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	nic, err := s.nicLocked(id, group)
	if err != nil {
		return err
	}
	s.rememberLocked(nic.id)
	defer nic.attached.release(group)
	return nic.Try(func(n *node.Node, now sched.Time) error { return n.Edit(now, group, node.OnSocket(s.ID, call)) })
}

// Filter returns the socket's filter for a group.
func (s *Socket) Filter(id tcpip.NICID, group addr.Addr) (filter.Filter, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	nic, err := s.nicLocked(id, group)
	if err != nil {
		return filter.Filter{}, err
	}
	return nic.Table.SocketFilter(s.ID, group), nil
}

func (s *Socket) nicLocked(id tcpip.NICID, group addr.Addr) (*NIC, error) {
	if s.closed {
		return nil, net.ErrClosed
	}
	if id != 0 {
		return s.Protocol.NIC(id)
	}
	for _, id := range slices.Sorted(maps.Keys(s.nics)) {
		if nic, err := s.Protocol.NIC(id); err == nil && nic.Table.SocketFilter(s.ID, group).Listens() {
			return nic, nil
		}
	}
	if id = s.Protocol.routeTo(group); id == 0 {
		return nil, fmt.Errorf("%w: no route leads to the group, so name a NIC", ErrUnknownNIC)
	}
	return s.Protocol.NIC(id)
}

func (s *Socket) rememberLocked(id tcpip.NICID) {
	if _, known := s.nics[id]; known {
		return
	}
	nics := &s.Protocol.nics
	if s.nics == nil {
		s.nics = map[tcpip.NICID]struct{}{}
	} else if len(s.nics) > 2*nics.len() {
		maps.DeleteFunc(s.nics, func(id tcpip.NICID, _ struct{}) bool { return nics.get(id) == nil })
	}
	s.nics[id] = struct{}{}
}

// SetAdmitsAll sets whether the socket takes groups that it has no filter for.
func (s *Socket) SetAdmitsAll(on bool) { s.admitsAll.Store(on) }

// AdmitsAll returns what SetAdmitsAll set.
func (s *Socket) AdmitsAll() bool { return s.admitsAll.Load() }

// IsChoosy reports whether the socket may refuse a datagram that its NIC takes.
func (s *Socket) IsChoosy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.nics) > 0 || !s.AdmitsAll()
}

// Admits reports whether the socket takes a datagram.
func (s *Socket) Admits(nic *NIC, group, source addr.Addr) bool {
	admitted, listening := nic.Table.SocketAdmits(s.ID, group, source)
	return admitted || !listening && s.AdmitsAll()
}

// Close leaves every group. It returns a function that waits until the leaves
// are sent.
func (s *Socket) Close() (flush func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, net.ErrClosed
	}
	s.closed = true
	var left []*NIC
	for id := range s.nics {
		if nic := s.Protocol.nics.get(id); nic != nil && s.leaveAll(nic) {
			left = append(left, nic)
		}
	}
	return func() { AtOnce(left, (*NIC).Flush) }, nil
}

// leaveAll reports whether the socket had any filter on the NIC. It takes the
// locks for one group at a time, so that traffic flows meanwhile.
func (s *Socket) leaveAll(nic *NIC) bool {
	groups, leave := nic.Table.SocketGroups(s.ID), node.OnSocket(s.ID, (*filter.Socket).Leave)
	for _, group := range groups {
		_ = nic.edit(group, leave) // It fails only if not joined.
	}
	return len(groups) > 0
}
