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
	policy              *policy
	id                  uint64        // orders the links
	alone               interfaces[L] // just this link
	forwarding, removed atomic.Bool
}

// NewInterface returns a link that gets nothing until it is started, upstream or downstream.
func (p *Proxy[L]) NewInterface(link L, given Policy, account *budget.Account) *Interface[L] {
	policy := p.lastPolicy.Load()
	if policy == nil || !policy.equals(given) {
		policy = newPolicy(given)
		p.lastPolicy.Store(policy)
	}
	l := &Interface[L]{Echoes: Echoes{account: account}, Account: account, link: link, proxy: p, policy: policy, id: p.lastID.Add(1)}
	l.alone = interfaces[L]{l}
	return l
}

// IsForwarding reports whether packets pass to and from the link.
func (l *Interface[L]) IsForwarding() bool { return l.forwarding.Load() }

// Heeds reports whether [Interface.Route] has anything to do for a group. It spares the
// link's own chatter a closer look.
func (l *Interface[L]) Heeds(group addr.Addr) bool {
	return group.Scope() > addr.LinkScope || l.proxy.config.reflects(group) && l != l.proxy.upstream.Load()
}

// Route appends to links those that get a packet which came from l (§4.2). If it
// adds none for a packet that is no control message, it has counted why.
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
	if up := l.proxy.upstream.Load(); up != nil && up != l && !p.IsReflected() {
		if wanted = true; up.policy.permits(p.Source, p.Group) {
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
	switch routed := !p.IsReflected(); {
	case p.Kind == Malformed:
		return BadPacket
	case p.Kind == Echo:
		return Looped
	case !l.IsForwarding():
		// §4.2 would forward this. But it may be what the querier, another proxy, has
		// just forwarded, and the two would pass it round until its hop limit ran out.
		return NotQuerier
	case routed && !l.proxy.config.routes(p.Group):
		return OutOfScope
	case !p.Source.IsSource() || p.Source == addr.Loopback || routed && p.Source.IsLinkLocal():
		return BadSource
	case routed && p.HopLimit <= 1:
		return HopLimit
	case !l.policy.permits(p.Source, p.Group):
		return Denied
	}
	return None
}
