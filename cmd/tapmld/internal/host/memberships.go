package host

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// memberships holds what each socket wants of each group. It opens and sends nothing, so a
// change can be weighed whole before any of it is made. The plan stays in ranges,
// and only what listen and leave have done is kept for each group.
type memberships struct {
	rules         joins.Rules
	plan          joins.Plan                  // the default socket's
	byHand        map[netip.Addr][]membership // overrides the plan
	groups, joins int64
}

type membership struct {
	socket string
	wants  joins.Wants
}

// changes yields groups, each once, with what a socket is to want of them. It is
// read twice.
type changes = iter.Seq2[netip.Addr, joins.Wants]

// effect is what a change does.
type effect struct {
	groups, joins int64              // how the instance's totals move
	ports         map[joins.Port]int // how the socket's number of groups on each moves

	joined, left, changed int // the socket's groups

	sourceless      int // groups in the SSM range that are joined for any source
	firstSourceless netip.Addr
}

// holds yields the sockets that have joined group.
func (m *memberships) holds(group netip.Addr) iter.Seq2[string, joins.Wants] {
	return func(yield func(string, joins.Wants) bool) {
		if wants := m.wants(DefaultSocket, group); len(wants) > 0 && !yield(DefaultSocket, wants) {
			return
		}
		for _, h := range m.byHand[group] {
			if h.socket != DefaultSocket && !yield(h.socket, h.wants) {
				return
			}
		}
	}
}

func (m *memberships) wants(socket string, group netip.Addr) joins.Wants {
	for _, h := range m.byHand[group] {
		if h.socket == socket {
			return h.wants
		}
	}
	if socket == DefaultSocket {
		return m.plan.Of(group)
	}
	return nil
}

func (m *memberships) othersHold(socket string, group netip.Addr) bool {
	for other := range m.holds(group) {
		if other != socket {
			return true
		}
	}
	return false
}

// weigh returns what a change would do, or why it is refused.
func (m *memberships) weigh(socket string, change changes) (effect, error) {
	e := effect{ports: map[joins.Port]int{}}
	for group, next := range change {
		if err := m.rules.CheckWants(group, next); err != nil {
			return e, err
		}
		if m.rules.LacksSource(group, next) {
			if e.sourceless++; e.sourceless == 1 {
				e.firstSourceless = group
			}
		}
		if old := m.wants(socket, group); !old.Equal(next) {
			e.add(old, next, !m.othersHold(socket, group))
		}
	}
	return e, m.rules.CheckTotals(uint64(m.groups+e.groups), uint64(m.joins+e.joins))
}

// add counts one group, which no other socket has if alone is set.
func (e *effect) add(old, next joins.Wants, alone bool) {
	var step int64
	switch {
	case len(old) == 0:
		e.joined, step = e.joined+1, 1
	case len(next) == 0:
		e.left, step = e.left+1, -1
	default:
		e.changed++
	}
	if alone {
		e.groups += step
	}
	e.joins += int64(next.Joins()) - int64(old.Joins())
	for _, w := range old {
		e.ports[w.Port]--
	}
	for _, w := range next {
		e.ports[w.Port]++
	}
}

// override records what listen or leave has made a socket want.
func (m *memberships) override(socket string, group netip.Addr, wants joins.Wants) {
	if m.forget(socket, group); !wants.Equal(m.wants(socket, group)) {
		m.byHand[group] = append(m.byHand[group], membership{socket, wants})
	}
}

// forget drops the override, if there is one.
func (m *memberships) forget(socket string, group netip.Addr) {
	if rest := slices.DeleteFunc(m.byHand[group], func(h membership) bool { return h.socket == socket }); len(rest) > 0 {
		m.byHand[group] = rest
	} else {
		delete(m.byHand, group)
	}
}

// ports returns the ports on which any socket has joined group, sorted.
func (m *memberships) ports(group netip.Addr) []uint16 {
	ports := []uint16{}
	for _, wants := range m.holds(group) {
		for _, w := range wants {
			ports = append(ports, w.Port.Number)
		}
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}

// receivers returns the sockets that take a flow, sorted.
func (m *memberships) receivers(group, source netip.Addr, port uint16) []string {
	names := []string{}
	for name, wants := range m.holds(group) {
		if slices.ContainsFunc(wants, func(w joins.Want) bool { return w.Port.Number == port && w.Admits(source) }) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// takesPlain reports whether any socket takes a flow as plain UDP.
func (m *memberships) takesPlain(group, source netip.Addr, port uint16) bool {
	for _, wants := range m.holds(group) {
		if f, ok := wants.On(joins.Port{Number: port}); ok && f.Admits(source) {
			return true
		}
	}
	return false
}
