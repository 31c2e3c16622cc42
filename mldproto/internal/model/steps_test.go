package model

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
)

// steps are the things that can happen to a host, each as often as it is listed.
var steps = slices.Concat(
	slices.Repeat([]step{(*host).stepWait}, 14),
	slices.Repeat([]step{(*host).stepCall}, 18),
	slices.Repeat([]step{(*host).stepQuery}, 11),
	slices.Repeat([]step{(*host).stepDatagram}, 5),
	slices.Repeat([]step{(*host).stepQueryBurst, (*host).stepOtherListener, (*host).stepStackCall}, 3),
	[]step{
		(*host).stepMTU, (*host).stepFlap, (*host).stepAddress, (*host).stepAnnounce,
		(*host).stepClose, (*host).stepManyGroups, (*host).stepLoneGeneralQuery,
	},
)

type step func(*host, *rapid.T, *nic)

func (h *host) step(t *rapid.T) {
	n := h.nics[0]
	if oneIn(t, 10) {
		n = h.nics[1]
	}
	if !n.model.up && oneIn(t, 4) {
		h.enable(n)
	} else {
		pick(t, steps...)(h, t, n)
	}
	h.settle()
	h.checkState()
}

func (h *host) stepWait(t *rapid.T, _ *nic) { h.wait(drawWait(t)) }

func (h *host) stepCall(t *rapid.T, n *nic) {
	i := pick(t, 0, 0, 1, 2)
	if s := h.sockets[i]; s.closed && oneIn(t, 2) {
		_, handle := s.product.(*mldproto.Handle)
		h.sockets[i] = h.open(s.name, handle)
	}
	if oneIn(t, 40) {
		n = &nic{id: missingNIC}
	}
	h.call(h.sockets[i], n, drawRequest(t))
}

// call makes r on both sides. Where several errors apply, any of them will do.
func (h *host) call(s *socket, n *nic, r request) {
	got := s.invoke(n.id, r)
	h.tell("%s: %s(%d, %v, %v) with %v: %v", s.name, r.call, n.id, r.group, r.source, r.filter, got)

	f, refusal := r.apply(s.filters[n.id][r.group])
	var want []error
	for err, applies := range map[error]bool{
		refusal:                refusal != nil,
		mldproto.ErrClosed:     s.closed,
		mldproto.ErrUnknownNIC: n.id == missingNIC,
		mldproto.ErrBadAddress: r.hasBadAddress(),
		mldproto.ErrLimit:      len(f.sources) > h.options.Limits.MaxSources,
	} {
		if applies {
			want = append(want, err)
		}
	}
	if i := slices.IndexFunc(want, func(err error) bool { return errors.Is(got, err) }); i >= 0 {
		h.seen[want[i].Error()]++
	} else if got != nil || want != nil {
		h.failf("%s returned %v, want one of %v", r.call, got, want)
	} else {
		s.filters[n.id][r.group] = f
		h.recombine(n, r.group)
	}

	if s.closed || n.id == missingNIC || r.hasBadAddress() {
		return
	}
	now, err := s.product.Filter(n.id, r.group)
	h.must(err)
	if f := s.filters[n.id][r.group]; !fromProduct(now).equal(f) {
		h.failf("%s has %v, want %v (RFC 3810 §4.1)", s.name, now, f)
	}
}

func (s *socket) invoke(id tcpip.NICID, r request) error {
	switch r.call {
	case joinGroup:
		return s.product.JoinGroup(id, r.group)
	case leaveGroup:
		return s.product.LeaveGroup(id, r.group)
	case joinSource:
		return s.product.JoinSourceSpecificGroup(id, r.group, r.source)
	case leaveSource:
		return s.product.LeaveSourceSpecificGroup(id, r.group, r.source)
	case blockSource:
		return s.product.ExcludeSourceSpecificGroup(id, r.group, r.source)
	case unblockSource:
		return s.product.IncludeSourceSpecificGroup(id, r.group, r.source)
	}
	// Out of order and with a repeat, neither of which may matter.
	sources := r.filter.sources.sorted()
	slices.Reverse(sources)
	sources = append(sources, sources[:min(len(sources), 1)]...)
	if r.filter.exclude {
		return s.product.SetFilter(id, r.group, mldproto.Exclude(sources...))
	}
	return s.product.SetFilter(id, r.group, mldproto.Include(sources...))
}

// stepManyGroups joins more groups than one Report of the smallest MTU can name.
func (h *host) stepManyGroups(t *rapid.T, n *nic) {
	if !oneIn(t, 4) {
		return // it slows every later step
	}
	for i := range 64 {
		h.call(h.sockets[2], n, request{call: joinGroup, group: groupNumber(i)})
	}
}

func (h *host) stepClose(t *rapid.T, _ *nic) { h.close(pick(t, h.sockets...)) }

func (h *host) close(s *socket) {
	if s.closed {
		return
	}
	h.tell("%s: Close", s.name)
	h.must(s.product.Close())
	s.closed = true
	for _, n := range h.nics {
		left, before := sortedKeys(s.filters[n.id]), maps.Clone(n.model.state)
		clear(s.filters[n.id])
		for _, group := range left {
			h.recombine(n, group)
		}
		h.agree(n, n.model.observe(h.collect(n)))
		for _, group := range left {
			if !before[group].equal(n.model.state[group]) && n.model.leaveUnsent(group) {
				h.failf("Close returned before the leave of %v on NIC %d was sent", group, n.id)
			}
		}
	}
}

func (h *host) stepStackCall(t *rapid.T, n *nic) {
	group := drawGroup(t)
	// Netstack lets a user leave the groups that IPv6 joined for itself, which is
	// beyond the RFCs and so beyond the model.
	own := group == allNodes || group == solicitedNode
	if oneIn(t, 2) && (n.joins[group] > 0 || !own) {
		h.stackLeave(n, group)
		return
	}
	h.tell("Stack.JoinGroup(%d, %v)", n.id, group)
	h.mustNetstack(h.stack.JoinGroup(ipv6.ProtocolNumber, n.id, toNetstack(group)))
	n.joins[group]++
	h.recombine(n, group)
}

func (h *host) stackLeave(n *nic, group netip.Addr) {
	h.tell("Stack.LeaveGroup(%d, %v)", n.id, group)
	err := h.stack.LeaveGroup(ipv6.ProtocolNumber, n.id, toNetstack(group))
	if (err == nil) != (n.joins[group] > 0) {
		h.failf("Stack.LeaveGroup returned %v after %d joins", err, n.joins[group])
	}
	n.joins[group] = max(n.joins[group]-1, 0)
	h.recombine(n, group)
}

func (h *host) stepQuery(t *rapid.T, n *nic) { h.query(n, drawQuery(t)) }

// stepQueryBurst asks about one group again and again, so that answers merge.
func (h *host) stepQueryBurst(t *rapid.T, n *nic) {
	group := drawGroup(t)
	for range pick(t, 2, 3) {
		h.query(n, query{destination: allNodes, group: group, code: pick[uint16](t, 1000, 100, 5000), qrv: n.model.qrv, sources: drawSources(t)})
		h.settle()
	}
}

// leaveMergeWindow waits until an MLDv1 listener would report at once. Until then
// the link could not tell an unsolicited Report from one that a timer sent.
func (h *host) leaveMergeWindow(n *nic) {
	for n.model.version() == mldproto.MLDv1 && n.model.promptly() > n.model.now {
		h.wait(mergeWindow)
	}
}

func (h *host) query(n *nic, q query) {
	if n.model.v1Held() {
		h.leaveMergeWindow(n)
	}
	h.tell("NIC %d hears %v", n.id, q)
	n.link.inject(q.packet())
	n.model.query(q)
}

// stepLoneGeneralQuery asks when nothing else is pending, so that it is known
// which packets make up the answer.
func (h *host) stepLoneGeneralQuery(_ *rapid.T, n *nic) {
	h.wait(longestPending)
	n.sent = nil
	h.query(n, query{destination: allNodes, group: netip.IPv6Unspecified(), code: 1000})
	h.settle()
	h.wait(time.Second)
	if n.model.version() == mldproto.MLDv2 {
		h.agree(n, n.model.checkPacked(n.sent))
	}
}

// stepOtherListener has a neighbor send an MLDv1 Report, or a Done, which means
// nothing to a listener.
func (h *host) stepOtherListener(t *rapid.T, n *nic) {
	group := drawGroup(t)
	if oneIn(t, 6) {
		h.tell("NIC %d hears Done %v", n.id, group)
		n.link.inject(mldPacket(allRouters, v1Body(typeDone, 0, group), flawless))
		return
	}
	f := flawless
	if oneIn(t, 8) {
		f = pick(t, globalSource, badChecksum)
	}
	h.tell("NIC %d hears MLDv1 Report %v %s", n.id, group, f)
	n.link.inject(mldPacket(group, v1Body(typeV1Report, 0, group), f))
	if f == flawless {
		n.model.v1Report(group)
	}
}

func (h *host) stepDatagram(t *rapid.T, n *nic) {
	group := drawGroup(t)
	if !reportable(group) && group != allNodes {
		return // such scopes do not cross a link
	}
	for _, i := range []int{1, 2, 3, 4, 80} {
		h.checkDelivery(n, sourceNumber(i), group)
	}
}

func (h *host) stepMTU(t *rapid.T, n *nic) {
	n.model.mtu = drawMTU(t)
	h.tell("NIC %d gets MTU %d", n.id, n.model.mtu)
	n.link.SetMTU(uint32(n.model.mtu))
}

func (h *host) stepFlap(t *rapid.T, n *nic) {
	h.tell("DisableNIC(%d)", n.id)
	h.mustNetstack(h.stack.DisableNIC(n.id))
	h.agree(n, n.model.disable(h.collect(n)))
	if oneIn(t, 2) {
		h.enable(n)
	}
}

func (h *host) enable(n *nic) {
	h.tell("EnableNIC(%d)", n.id)
	h.mustNetstack(h.stack.EnableNIC(n.id))
	n.model.enable()
}

// stepAddress gives the NIC its link-local address, or takes it away.
func (h *host) stepAddress(_ *rapid.T, n *nic) {
	if n.model.address == linkLocal {
		h.tell("NIC %d loses its address", n.id)
		h.mustNetstack(h.stack.RemoveAddress(n.id, toNetstack(linkLocal)))
		n.model.address = netip.IPv6Unspecified()
		h.recombine(n, solicitedNode)
		return
	}
	h.leaveMergeWindow(n)
	h.tell("NIC %d gets its address", n.id)
	address := tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: toNetstack(linkLocal).WithPrefix()}
	h.mustNetstack(h.stack.AddProtocolAddress(n.id, address, stack.AddressProperties{}))
	n.model.address = linkLocal
	h.recombine(n, solicitedNode)
	n.model.announce() // RFC 3810 §5.2.13
}

func (h *host) stepAnnounce(_ *rapid.T, n *nic) {
	h.leaveMergeWindow(n)
	h.tell("NIC %d: Announce", n.id)
	n.product.Announce()
	n.model.announce()
}

// longestPending outlasts every delay and MLDv1 mode that the steps can cause.
const longestPending = time.Hour

// leaveAll drops every join, after which no group and no timer may be left.
func (h *host) leaveAll() {
	for _, s := range h.sockets {
		h.close(s)
		h.settle()
	}
	for _, n := range h.nics {
		for _, group := range sortedKeys(n.joins) {
			for n.joins[group] > 0 {
				h.stackLeave(n, group)
				h.settle()
			}
		}
	}
	// Timers must go as soon as their work is done, not just in the end.
	for _, d := range []time.Duration{time.Second, time.Second, 5 * time.Second, longestPending} {
		h.wait(d)
		h.checkState()
	}
	if armed := h.clock.timers(); armed > 0 {
		h.failf("%d timers are left", armed)
	}
}
