package proxy

import (
	"sync/atomic"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/budget"
)

// Interface is one link as packets see it. It is safe for concurrent use.
type Interface[L any] struct {
	Counters Counters
	Echoes   Echoes
	Account  *budget.Account // pays for all that the link makes the proxy hold

	link                L
	proxy               *Proxy[L]
	current             atomic.Pointer[policy]
	id                  uint64        // orders the links
	alone               interfaces[L] // just this link
	forwarding, removed atomic.Bool
}

// NewInterface returns a link that gets nothing until it is started, upstream or downstream.
func (p *Proxy[L]) NewInterface(link L, given Policy, account *budget.Account) *Interface[L] {
	l := &Interface[L]{Echoes: Echoes{account: account}, Account: account, link: link, proxy: p, id: p.lastID.Add(1)}
	l.current.Store(p.policyOf(given))
	l.alone = interfaces[L]{l}
	return l
}

// IsForwarding reports whether packets pass to and from the link.
func (l *Interface[L]) IsForwarding() bool { return l.forwarding.Load() }

// Policy returns the link's policy, whose lists other links may share.
func (l *Interface[L]) Policy() Policy { return l.policy().given }

func (l *Interface[L]) policy() *policy { return l.current.Load() }

// Heeds reports whether [Interface.Route] has anything to do for a group. It spares the
// link's own chatter a closer look.
func (l *Interface[L]) Heeds(group addr.Addr) bool {
	return group.Scope() > addr.LinkScope || l.Reflects(group)
}

// Reflects reports whether packets to a group cross the link unchanged, if they cannot be
// routed.
func (l *Interface[L]) Reflects(group addr.Addr) bool {
	return l.proxy.Config().reflects(group) && (l != l.proxy.upstream.Load() || l.policy().given.Reflect)
}

// Route appends to links those that get a packet which came from l (§4.2). If it
// adds none for a packet that is no control message, it has counted why. It sets
// p.Reflected.
func (l *Interface[L]) Route(p *Packet, links []L) []L {
	if p.Kind == Control {
		return links
	}
	l.Counters.Received.Add(1)
	if reason := l.refuses(p); reason != None {
		l.Counters.dropArrival(reason, p)
		return links
	}
	wanted := false
	for to := range l.proxy.database.get(p.Group).links(p.Source) {
		switch {
		case to == l:
			continue
		case to.IsForwarding():
			links = append(links, to.link)
		case to.removed.Load():
			continue
		default:
			to.Counters.Drop(NotQuerier, 1)
		}
		wanted = true
	}
	// §3.2: all traffic goes towards the root, whoever wants it.
	if up := l.proxy.upstream.Load(); up != nil && up != l && (!p.Reflected || up.Reflects(p.Group)) {
		if wanted = true; up.policy().permits(p.Source, p.Group) {
			links = append(links, up.link)
		} else {
			up.Counters.Drop(Denied, 1)
		}
	}
	if !wanted {
		l.Counters.Drop(Unwanted, 1)
	}
	return links
}

// refuses returns why a packet from l goes to no other link, or None.
func (l *Interface[L]) refuses(p *Packet) Reason {
	config := l.proxy.Config()
	p.Reflected = (!config.routes(p.Group) || p.Source.IsLinkLocal() || p.HopLimit == 1) && l.Reflects(p.Group)
	switch routed := !p.Reflected; {
	case p.Kind == Malformed:
		return BadPacket
	case p.Kind == Echo:
		return Looped
	case !l.IsForwarding():
		// §4.2 would forward this. But it may be what the querier, another proxy, has
		// just forwarded, and the two would pass it round until its hop limit ran out.
		return NotQuerier
	case routed && !config.routes(p.Group):
		return OutOfScope
	case !p.Source.IsSource() || p.Source == addr.Loopback || routed && p.Source.IsLinkLocal():
		return BadSource
	case routed && p.HopLimit <= 1:
		return HopLimit
	case !l.policy().permits(p.Source, p.Group):
		return Denied
	}
	return None
}
