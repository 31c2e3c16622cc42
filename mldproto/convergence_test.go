package mldproto_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

const (
	tick             = 50 * time.Millisecond
	queryInterval    = 4 * time.Second
	responseInterval = time.Second
	leaveInterval    = 200 * time.Millisecond
)

var simGroups, simSources = []string{"G", "H"}, []string{"a", "b", "c", "d"}

// simulation is hosts and routers on one link. It carries packets once a tick,
// and loses some on their way to each node.
type simulation struct {
	*rapid.T
	robustness int
	nodes      []*host
	routers    []*mldproto.Router
	sockets    []*mldproto.Conn // two for each node
	v1Sockets  []*mldproto.Conn
	lost       map[string]int // transmissions lost since one got through

	lossy, sparesQueries bool
}

func newSimulation(tb testing.TB, t *rapid.T) *simulation {
	s := &simulation{T: t, robustness: rapid.IntRange(1, 3).Draw(t, "robustness"), lost: map[string]int{}, lossy: true}
	routers, hosts := rapid.IntRange(1, 3).Draw(t, "routers"), rapid.IntRange(1, 8).Draw(t, "hosts")
	for i := range routers + hosts {
		options := mldproto.Options{Robustness: s.robustness, UnsolicitedReportInterval: 300 * time.Millisecond}
		if i >= routers && rapid.IntRange(0, 15).Draw(t, "MLDv1 if 15") == 15 {
			options.Version = mldproto.MLDv1
		}
		h := newHost(tb, setup{bare: true, mld: options, seed: rapid.Int64().Draw(t, "seed")})
		h.addAddress(nic, fmt.Sprintf("fe80::%d", 1+i))
		s.nodes, s.sockets = append(s.nodes, h), append(s.sockets, h.listen(), h.listen())
		if options.Version == mldproto.MLDv1 {
			s.v1Sockets = append(s.v1Sockets, s.sockets[len(s.sockets)-2:]...)
		}
		if i < routers {
			s.routers = append(s.routers, h.startRouter(mldproto.RouterOptions{
				Robustness: s.robustness, QueryInterval: queryInterval, QueryResponseInterval: responseInterval,
				LastListenerQueryInterval: leaveInterval, ExplicitTracking: rapid.Bool().Draw(t, "tracking"),
			}))
		}
	}
	return s
}

func (s *simulation) run(d time.Duration) {
	for range d / tick {
		for _, h := range s.nodes {
			h.clock.Advance(tick)
		}
		for from, h := range s.nodes {
			for _, w := range h.take() {
				s.carry(from, w.packet)
			}
		}
	}
}

func (s *simulation) carry(from int, packet []byte) {
	var m wire.Message
	m.Parse(packet)
	for to, h := range s.nodes {
		if to != from && !s.loses(from, to, &m) {
			h.inject(packet)
			h.clock.Advance(0)
		}
	}
}

// loses decides the fate of one transmission. Of the same message between the
// same nodes, it never loses Robustness in a row. Retransmissions may merge with
// other news, so a State Change Report counts for each of its groups.
func (s *simulation) loses(from, to int, m *wire.Message) bool {
	path := fmt.Sprint(from, to)
	if m.Type == wire.ReportV1 {
		path = fmt.Sprint(to) // MLDv1 hosts take turns at sending one message.
	}
	keys := []string{fmt.Sprint(path, m.Type, m.Group)}
	if m.Type == wire.ReportV2 {
		keys = nil
		for _, r := range m.Records {
			keys = append(keys, fmt.Sprint(path, r.Type <= wire.IsExclude, r.Group))
		}
	}
	spent := slices.ContainsFunc(keys, func(key string) bool { return s.lost[key] >= s.robustness-1 })
	lose := s.lossy && !spent && (!s.sparesQueries || !m.Type.IsQuery()) && rapid.Bool().Draw(s.T, "lose")
	for _, key := range slices.Compact(keys) {
		if s.lost[key]++; !lose {
			s.lost[key] = 0
		}
	}
	return lose
}

func (s *simulation) change() {
	f := rapid.SampledFrom([]string{"IN", "IN", "EX"}).Draw(s.T, "mode") + " " +
		strings.Join(rapid.SliceOfN(rapid.SampledFrom(simSources[:3]), 0, 3).Draw(s.T, "sources"), " ")
	group := rapid.SampledFrom(simGroups).Draw(s.T, "group")
	i := rapid.IntRange(0, len(s.sockets)-1).Draw(s.T, "socket")
	if err := s.sockets[i].SetFilter(nic, ip(group), filterOf(f)); err != nil {
		s.Fatal(err)
	}
	s.nodes[i/2].clock.Advance(0)
}

// wanted asks the sockets. An MLDv1 host can only say that it wants every source.
func (s *simulation) wanted(source, group netip.Addr) bool {
	return slices.ContainsFunc(s.sockets, func(c *mldproto.Conn) bool {
		f, _ := c.Filter(nic, group)
		joined := f.Mode == mldproto.ModeExclude || len(f.Sources) > 0
		return f.Admits(source) || joined && slices.Contains(s.v1Sockets, c)
	})
}

// check compares each router with the sockets. Unless exact, a router may still
// forward what nobody wants.
func (s *simulation) check(when string, exact bool) {
	for i, router := range s.routers {
		for _, group := range simGroups {
			for _, source := range simSources {
				got, want := router.Wants(ip(source), ip(group)), s.wanted(ip(source), ip(group))
				if got != want && (exact || want) {
					s.Fatalf("%s: router %d wants (%s, %s): %t; its table is %v", when, i, source, group, got, tableOf(router))
				}
			}
		}
	}
}

// simulate runs a property on a new simulation, many times.
func simulate(t *testing.T, property func(*simulation)) {
	mldtest.Check(t, func(rt *rapid.T) {
		s := newSimulation(t, rt)
		defer func() {
			for _, h := range s.nodes {
				h.stack.Destroy()
			}
		}()
		property(s)
	})
}

func (s *simulation) churn() {
	for range rapid.IntRange(1, 30).Draw(s.T, "changes") {
		s.change()
		s.run(rapid.SampledFrom([]time.Duration{0, tick, 4 * tick, time.Second}).Draw(s.T, "pause"))
	}
}

// restTime is how long unwanted state can last: a listening interval, and for a
// source in EXCLUDE mode another after that (RFC 3810 §8.3.2).
func (s *simulation) restTime() time.Duration {
	listening := time.Duration(s.robustness)*queryInterval + 2*responseInterval
	return 2*listening + 2*time.Duration(s.robustness)*queryInterval
}

func TestTablesConvergeOnWhatTheSocketsWant(t *testing.T) {
	simulate(t, func(s *simulation) {
		s.churn()
		s.lossy = false
		s.run(queryInterval + responseInterval + time.Second)
		s.check("one round of Queries after the last loss", false)
		s.run(s.restTime())
		s.check("at rest", true)
		for i, router := range s.routers {
			if got := router.Snapshot(); got.Querier != ip("fe80::1") || (got.Role == mldproto.RoleQuerier) != (i == 0) {
				s.Fatalf("router %d is %s, and takes %v for the querier", i, got.Role, got.Querier)
			}
		}
	})
}

// A lost Query and a lost answer are two losses in one exchange, more than any
// Robustness covers. So here the link loses only Reports, but never stops.
func TestTablesConvergeWhileReportsKeepGettingLost(t *testing.T) {
	simulate(t, func(s *simulation) {
		s.churn()
		s.sparesQueries = true
		s.run(s.restTime())
		for range 3 * queryInterval / tick {
			s.run(tick)
			s.check("at rest", true)
		}
	})
}

func TestWithoutLossAWantedSourceIsNeverInterrupted(t *testing.T) {
	simulate(t, func(s *simulation) {
		if s.robustness == 1 {
			s.Skip("one Query leaves no time for the link's delay")
		}
		s.lossy = false
		for range 30 {
			s.change()
			s.run(tick) // Now the change has reached the routers.
			for range rapid.SampledFrom([]int{1, 2, 20}).Draw(s.T, "ticks") {
				s.check("with no loss", false)
				s.run(tick)
			}
		}
	})
}
