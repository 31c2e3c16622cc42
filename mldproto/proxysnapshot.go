package mldproto

import (
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
)

// ProxyReason is why a proxy dropped a packet or refused a join.
type ProxyReason string

// The reasons. Later releases may add more.
const (
	// For a packet from the link.
	ProxyUnwanted  = ProxyReason(proxy.Unwanted)  // no other link wants it
	ProxyMalformed = ProxyReason(proxy.BadPacket) // cut short, or with broken extension headers
	ProxySource    = ProxyReason(proxy.BadSource) // from an address that cannot be routed, such as a link-local one
	ProxyHopLimit  = ProxyReason(proxy.HopLimit)  // it came with a hop limit of 1 or 0
	ProxyLooped    = ProxyReason(proxy.Looped)    // a link handed back what the proxy had forwarded

	// For a packet to the link.
	ProxyTooBig     = ProxyReason(proxy.TooBig)      // larger than the link's MTU
	ProxyQueueFull  = ProxyReason(proxy.QueueFull)   // the link does not keep up
	ProxyLinkDown   = ProxyReason(proxy.LinkDown)    // the link is down, disabled or removed
	ProxyWriteError = ProxyReason(proxy.WriteFailed) // the link refused it for another reason

	// For a packet from or to the link.
	ProxyNotQuerier = ProxyReason(proxy.NotQuerier) // this node is not the link's querier

	// For a packet or a join.
	ProxyScope  = ProxyReason(proxy.OutOfScope) // below MinScope
	ProxyDenied = ProxyReason(proxy.Denied)     // against Allow or Deny

	// For a join.
	ProxyGroupLimit = ProxyReason(proxy.GroupLimit) // past MaxGroups, or the budget has no room for the sources that Allow and Deny add
)

// ProxyLinkSnapshot is the state of one link of a proxy at one moment.
type ProxyLinkSnapshot struct {
	Upstream bool

	// Forwarding is false while this node is not the link's querier, unless the link
	// has AlwaysForward, and once the link is removed.
	Forwarding bool

	// Groups is what a downstream link wants, sorted by group. Link-scope groups are
	// left out unless they are reflected.
	Groups []ProxyGroup

	// LastDrop is the last packet from the link that was not fit to forward, or nil.
	LastDrop *ProxyDrop
}

// ProxyGroup is what a downstream link wants of a group, and what it gets.
type ProxyGroup struct {
	Group     netip.Addr
	Wanted    Filter      // by the link's listeners, after SSM mapping
	Forwarded Filter      // what is left of that, with any static join
	Refused   ProxyReason // why some or all of Wanted is refused; empty if none is
	Static    bool
}

// ProxyDrop tells of a packet that a proxy dropped.
type ProxyDrop struct {
	Source, Group netip.Addr
	Reason        ProxyReason
}

// Snapshot returns the link's state.
func (l ProxyLink) Snapshot() ProxyLinkSnapshot {
	s := l.Summary()
	l.inner.EachGroup(func(group addr.Addr, v proxy.GroupView) {
		s.Groups = append(s.Groups, ProxyGroup{group.Netip(), exportFilter(v.Wanted), exportFilter(v.Granted), ProxyReason(v.Refused), v.Static})
	})
	slices.SortFunc(s.Groups, func(a, b ProxyGroup) int { return a.Group.Compare(b.Group) })
	return s
}

// Summary is Snapshot without the groups. It costs the same whatever is joined.
func (l ProxyLink) Summary() ProxyLinkSnapshot {
	s := ProxyLinkSnapshot{Upstream: l.inner.Router == nil, Forwarding: l.inner.IsForwarding()}
	if last := l.inner.Counters.LastDrop(); last.Reason != proxy.None {
		s.LastDrop = &ProxyDrop{last.Source.Netip(), last.Group.Netip(), ProxyReason(last.Reason)}
	}
	return s
}

// ProxyLinkCounters counts what has happened on a link since it was added.
type ProxyLinkCounters struct {
	// Received counts the packets from the link, and from the stack's own sockets on
	// it, to groups that are wider than link scope or are reflected.
	Received uint64

	// Forwarded and ForwardedBytes count the packets that the link took.
	Forwarded, ForwardedBytes uint64

	// Queued is how many packets are now waiting for the link or being written.
	Queued int

	// TooBigSent counts the Packet Too Big errors sent to sources behind the link.
	TooBigSent uint64

	// Dropped counts packets, and Refused counts joins. Each has all of its reasons as
	// keys.
	Dropped, Refused map[ProxyReason]uint64
}

// Counters returns the link's counters.
func (l ProxyLink) Counters() ProxyLinkCounters {
	c := &l.inner.Counters
	out := ProxyLinkCounters{
		Queued:         l.inner.Queued(), // It comes first, so that at zero the others are final.
		Received:       c.Received.Load(),
		Forwarded:      c.Forwarded.Load(),
		ForwardedBytes: c.ForwardedBytes.Load(),
		TooBigSent:     c.TooBigSent.Load(),
		Dropped:        map[ProxyReason]uint64{},
		Refused:        map[ProxyReason]uint64{},
	}
	for _, reason := range proxy.PacketReasons {
		out.Dropped[ProxyReason(reason)] = c.Dropped(reason)
	}
	for _, reason := range proxy.JoinReasons {
		out.Refused[ProxyReason(reason)] = c.Refused(reason)
	}
	return out
}
