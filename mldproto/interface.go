package mldproto

import (
	"net/netip"
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Interface is MLD on one NIC.
type Interface struct{ nic *netstack.NIC }

// InterfaceOf returns MLD on a NIC of s. It stays with that NIC, even if the ID
// is later given to another.
func InterfaceOf(s *stack.Stack, nic tcpip.NICID) (*Interface, error) {
	p, err := netstack.ProtocolOf(s)
	if err != nil {
		return nil, err
	}
	n, err := p.NIC(nic)
	if err != nil {
		return nil, err
	}
	return &Interface{n}, nil
}

// Announce reports every group again, and has a router start its Queries anew.
// Call it when the link may have forgotten this node unknown to the stack, as
// after a suspend or a reconnection.
func (i *Interface) Announce() {
	i.nic.Do(func(n *node.Node, now sched.Time) { n.Outbox.Announce(now) })
}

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

func exportSighting(now sched.Time, s node.Sighting) *QueryInfo {
	if s == (node.Sighting{}) {
		return nil
	}
	return &QueryInfo{s.Source.Netip(), versionIf(s.Type.IsV1()), now.Sub(s.At), DropReason(s.Reason)}
}

// Snapshot returns the listener's state.
func (i *Interface) Snapshot() (s Snapshot) {
	i.nic.Do(func(n *node.Node, now sched.Time) {
		status := n.Status(now)
		s = exportStatus(now, status)
		s.Groups = make([]Membership, 0, status.Groups)
		for group, f := range n.Table.All() {
			s.Groups = append(s.Groups, exportMembership(group, f))
		}
	})
	slices.SortFunc(s.Groups, func(a, b Membership) int { return a.Group.Compare(b.Group) })
	return s
}

// Summary is Snapshot with the number of groups in place of their list. It costs the
// same whatever is joined.
func (i *Interface) Summary() (s Snapshot, groups int) {
	i.nic.Do(func(n *node.Node, now sched.Time) {
		status := n.Status(now)
		s, groups = exportStatus(now, status), status.Groups
	})
	return s, groups
}

func exportStatus(now sched.Time, status node.Status) Snapshot {
	return Snapshot{
		Address:          exportOptional(status.Source),
		Version:          versionIf(status.V1),
		FallbackLeft:     status.FallbackLeft,
		Robustness:       status.Robustness,
		QueryInterval:    status.QueryInterval,
		LastQuery:        exportSighting(now, status.LastQuery),
		LastDroppedQuery: exportSighting(now, status.LastDroppedQuery),
	}
}
