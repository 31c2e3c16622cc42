package mldproto

import (
	"net/netip"
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Interface is MLD on one NIC.
type Interface struct{ endpoint *endpoint }

// InterfaceOf returns MLD on a NIC of s. It stays with that NIC, even if the ID
// is later given to another.
func InterfaceOf(s *stack.Stack, nic tcpip.NICID) (*Interface, error) {
	p, err := protocolOf(s)
	if err != nil {
		return nil, err
	}
	e, err := p.openEndpoint(nic)
	if err != nil {
		return nil, err
	}
	return &Interface{e}, nil
}

// Announce reports every group again, and has a router start its Queries anew.
// Call it when the link may have forgotten this node unknown to the stack, as
// after a suspend or a reconnection.
func (i *Interface) Announce() { i.endpoint.update(i.endpoint.announceLocked) }

// Snapshot is a listener's state at one moment.
type Snapshot struct {
	// Address is the link-local address that messages leave from. While it is the
	// zero Addr they leave from ::, and routers ignore them.
	Address netip.Addr

	// Version is the compatibility mode. After a fallback to MLDv1, FallbackLeft is
	// how long it will last unless another MLDv1 Query comes.
	Version      Version
	FallbackLeft time.Duration

	// The variables in force: the querier's, or else those of the options.
	Robustness    int
	QueryInterval time.Duration

	// The last Query that was accepted and the last that was dropped, or nil.
	LastQuery, LastDroppedQuery *QueryInfo

	// Groups is what all sockets together want, and IPv6 itself, sorted by group.
	Groups []Membership
}

// QueryInfo tells of a Query that came some time ago.
type QueryInfo struct {
	Source  netip.Addr
	Version Version
	Age     time.Duration
	Reason  DropReason // empty if it was accepted
}

// sighting is the makings of a QueryInfo. The zero value is none.
type sighting struct {
	at      sched.Time
	address addr.Addr
	version Version
	reason  DropReason
}

func (s sighting) export(now sched.Time) *QueryInfo {
	if s.version == 0 {
		return nil
	}
	return &QueryInfo{s.address.Netip(), s.version, now.Sub(s.at), s.reason}
}

// Snapshot returns the listener's state.
func (i *Interface) Snapshot() Snapshot {
	var s Snapshot
	e := i.endpoint
	e.update(func(now sched.Time) {
		groups, _ := e.table.Size()
		s = Snapshot{
			Address:          exportOptional(e.sourceLocked()),
			Version:          e.versionLocked(),
			FallbackLeft:     e.listener.OlderQuerierTimeLeft(now),
			LastQuery:        e.lastQuerier.export(now),
			LastDroppedQuery: e.lastRejected.export(now),
			Groups:           make([]Membership, 0, groups+1),
		}
		s.Robustness, s.QueryInterval = e.listener.Variables()
		for group := range e.table.Groups() {
			s.Groups = append(s.Groups, e.membershipLocked(group))
		}
	})
	slices.SortFunc(s.Groups, func(a, b Membership) int { return a.Group.Compare(b.Group) })
	return s
}
