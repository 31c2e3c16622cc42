package model

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto"
)

func fromProduct(f mldproto.Filter) filter {
	return filter{exclude: f.Mode == mldproto.ModeExclude, sources: setOf(f.Sources...)}
}

func toNetstack(a netip.Addr) tcpip.Address { return tcpip.AddrFrom16(a.As16()) }

// checkState compares what the product shows of itself with the model.
func (h *host) checkState() {
	busy := 0
	for _, n := range h.nics {
		h.checkSnapshot(n)
		if !n.model.idle() {
			busy++
		}
	}
	if armed := h.clock.timers(); armed > busy {
		h.failf("%d timers are armed, but %d NICs have anything pending", armed, busy)
	}
}

func (h *host) checkSnapshot(n *nic) {
	got, want := n.product.Snapshot(), n.model
	if got.Version != want.version() || got.Robustness != want.robustness() {
		h.failf("NIC %d is in %v with Robustness %d, want %v with %d",
			n.id, got.Version, got.Robustness, want.version(), want.robustness())
	}
	left := max(want.v1Until-want.now, 0)
	if want.options.Version == mldproto.MLDv1 {
		left = 0 // pinned, which is no fallback
	}
	if got.FallbackLeft != left {
		h.failf("NIC %d has %v of MLDv1 mode left, want %v (RFC 3810 §9.12)", n.id, got.FallbackLeft, left)
	}
	if !want.up {
		return // IPv6 drops and retakes its own groups as it pleases
	}
	state := map[netip.Addr]filter{}
	for _, m := range got.Groups {
		state[m.Group] = fromProduct(m.Filter)
	}
	if !maps.EqualFunc(state, want.state, filter.equal) {
		h.failf("NIC %d has state %v, want %v (RFC 3810 §4.2)", n.id, state, want.state)
	}
	for _, group := range groups {
		joined, err := h.stack.IsInGroup(n.id, toNetstack(group))
		h.mustNetstack(err)
		if joined != want.state[group].listening() {
			h.failf("NIC %d: IsInGroup(%v) is %t in state %v", n.id, group, joined, want.state[group])
		}
	}
}

// checkDelivery sends a datagram, and checks that each socket gets it once or not
// at all, as its filter says. A Conn has no read that does not wait, so a marker
// follows, on a NIC of its own where every Conn listens.
func (h *host) checkDelivery(n *nic, source, group netip.Addr) {
	const marker = 0
	h.datagrams++
	n.link.inject(udpPacket(source, group, h.datagrams))
	check := func(name string, copies int, f filter) {
		want := 0
		if n.model.up && f.admits(source) {
			want = 1
		}
		if copies != want {
			h.failf("%s got %d copies from %v to %v on NIC %d through %v (RFC 3810 §4.2)", name, copies, source, group, n.id, f)
		}
	}
	check("the netstack socket", h.drainPlain(), n.model.state[group])

	h.marker.inject(udpPacket(neighbor, allNodes, marker))
	h.drainPlain()
	for _, s := range h.sockets {
		conn, ok := s.product.(*mldproto.Conn)
		if !ok || s.closed {
			continue
		}
		h.must(conn.SetReadDeadline(time.Now().Add(time.Minute)))
		copies := 0
		for ; ; copies++ {
			var b [2]byte
			_, d, err := conn.ReadDatagram(b[:])
			h.must(err)
			number := binary.BigEndian.Uint16(b[:])
			if number == marker {
				break
			}
			if number != h.datagrams || d.Source.Addr() != source || d.Destination != group || d.NIC != n.id {
				h.failf("%s read datagram %d as %+v", s.name, number, d)
			}
			h.seen["datagram delivered"]++
		}
		if copies == 0 && n.model.up && n.model.state[group].admits(source) {
			h.seen["datagram for another socket"]++
		}
		check(s.name, copies, s.filters[n.id][group])
	}
}

func (h *host) drainPlain() int {
	for copies := 0; ; copies++ {
		if _, err := h.plain.Read(&bytes.Buffer{}, tcpip.ReadOptions{}); err != nil {
			return copies
		}
	}
}
