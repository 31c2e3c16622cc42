package host

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

var limited = mldproto.Options{StrictSSM: true, Limits: mldproto.Limits{MaxGroups: 3, MaxSources: 1}}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, options mldproto.Options) *sockets {
	host, err := stack.New(channel.New(0, 1500, ""), stack.Options{SkipDAD: true, MLD: options})
	must(t, err)
	t.Cleanup(host.Close)
	s := newSockets(joins.Rules{Link: "tap0", Ports: []uint16{5001}, MLD: options})
	s.attach(host, new(output))
	return s
}

func parse(t *testing.T, text string) joins.Channel {
	t.Helper()
	c, err := joins.Parse(text)
	must(t, err)
	return c
}

// observe returns the changes of the link's state that f caused.
func observe(s *sockets, f func() error) (changes []string, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	events := s.host.MLD().Events(ctx)
	err = f()
	cancel()
	for ev := range events {
		if ev.Kind == mldproto.EventGroup {
			changes = append(changes, fmt.Sprint(ev.Membership))
		}
	}
	return changes, err
}

func reload(t *testing.T, s *sockets, values ...string) (changes []string, err error) {
	return observe(s, func() error {
		list := joins.NewList(s.rules)
		for _, value := range values {
			if err := list.Add(parse(t, value)); err != nil {
				return err
			}
		}
		plan, err := list.Plan()
		if err == nil {
			_, err = s.replacePlan(plan)
		}
		return err
	})
}

func listen(t *testing.T, s *sockets, socket, text string) error {
	_, err := s.listen(socket, parse(t, text))
	return err
}

func TestAReloadChangesOnlyTheDifference(t *testing.T) {
	s := start(t, limited)
	_, err := reload(t, s, "ff05::1+3")
	must(t, err)
	changes, err := reload(t, s, "ff05::2+3")
	if want := []string{"{ff05::1 INCLUDE{}}", "{ff05::4 EXCLUDE{}}"}; err != nil || !slices.Equal(changes, want) {
		t.Errorf("changes %v (%v), want %v", changes, err, want)
	}
}

func TestAReloadThatWouldFailChangesNothing(t *testing.T) {
	s := start(t, limited)
	_, err := reload(t, s, "ff05::1")
	must(t, err)
	must(t, listen(t, s, "other", "ff05::9"))
	for values, want := range map[string]string{
		"ff05::2+3":               "at most 3 groups",
		"ff05::2+4000000000":      "--max-groups",
		"::a,ff05::2 ::b,ff05::2": "at most 1 sources",
		"ff05::2 ff3e::1":         "strict SSM",
	} {
		if changes, err := reload(t, s, strings.Fields(values)...); changes != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: changes %v, error %v", values, changes, err)
		}
	}
	_, err = reload(t, s, "ff05::7+3") // One of them is the other socket's.
	must(t, err)
}

func TestOnlyAFilterThatTakesOpensASocket(t *testing.T) {
	s := start(t, limited)
	_, err := s.leave("idle", parse(t, "ff05::1"))
	must(t, err)
	if err := listen(t, s, "refused", "ff3e::1"); err == nil || len(s.byName) != 0 {
		t.Errorf("error %v, sockets %v", err, s.byName)
	}
}

func TestARangeThatPassesALimitJoinsNothingAndIsCounted(t *testing.T) {
	s := start(t, limited)
	must(t, listen(t, s, "other", "ff05::9"))
	changes, err := observe(s, func() error { return listen(t, s, DefaultSocket, "ff05::1+3") })
	if changes != nil || err == nil || s.refused["group"] != 1 {
		t.Errorf("changes %v, error %v, counted %v", changes, err, s.refused)
	}
}

func TestAGroupMovesToAnotherPortUnseenByTheLink(t *testing.T) {
	s := start(t, limited)
	_, err := reload(t, s, "[ff05::1]:1")
	must(t, err)
	changes, err := reload(t, s, "rtp://@[ff05::1]:2")
	if ports := slices.Collect(maps.Keys(s.byName[DefaultSocket].conns)); changes != nil || err != nil || fmt.Sprint(ports) != "[{2 true}]" {
		t.Errorf("changes %v, error %v, open ports %v", changes, err, ports)
	}
}

func TestPortsAreBounded(t *testing.T) {
	s := start(t, mldproto.Options{})
	var values []string
	for port := range maxPorts + 1 {
		values = append(values, fmt.Sprint("[ff05::1]:", port+1))
	}
	if changes, err := reload(t, s, values...); changes != nil || err == nil || !strings.Contains(err.Error(), "at most 4096 ports") {
		t.Errorf("changes %v, error %v", changes, err)
	}
}

// TestTheMembershipsAgreeWithTheLibrary also shows that the rules refuse all that the
// library would, as a change that it stopped half-way would differ.
func TestTheMembershipsAgreeWithTheLibrary(t *testing.T) {
	text := rapid.Custom(func(t *rapid.T) string {
		pick := func(options ...string) string { return rapid.SampledFrom(options).Draw(t, "part") }
		return pick("udp://", "rtp://") + pick("", "[::a]", "[::b]") + "@" + pick("[ff05::1]", "[ff05::3]", "[ff3e::1]") + pick("", ":9") + pick("", "+2")
	})
	rapid.Check(t, func(r *rapid.T) {
		s := start(t, limited)
		for range 20 {
			name, value := rapid.SampledFrom([]string{DefaultSocket, "other"}).Draw(r, "socket"), text.Draw(r, "channel")
			switch rapid.IntRange(0, 2).Draw(r, "call") { // A refusal is an outcome like any other.
			case 0:
				_ = listen(t, s, name, value)
			case 1:
				_, _ = s.leave(name, parse(t, value))
			case 2:
				_, _ = reload(t, s, value, text.Draw(r, "another"))
			}
			if err := compare(s, parse(t, "ff05::1+4"), parse(t, "ff3e::1+2")); err != nil {
				r.Fatal(err)
			}
		}
	})
}

func compare(s *sockets, a, b joins.Channel) error {
	groups, total := map[netip.Addr]bool{}, uint64(0)
	for name, sock := range s.byName {
		for port, conn := range sock.conns {
			onPort := 0
			for _, group := range slices.AppendSeq(slices.Collect(a.Groups()), b.Groups()) {
				got, _ := conn.Filter(stack.NIC, group)
				want, joined := s.memberships.wants(name, group).On(port)
				if got.String() != want.String() {
					return fmt.Errorf("%s has %v for %v on %v, and the memberships %v", name, got, group, port, want)
				} else if joined {
					groups[group], onPort, total = true, onPort+1, total+uint64(max(1, len(got.Sources)))
				}
			}
			if onPort != conn.groups {
				return fmt.Errorf("%s has %d groups on %v, and counts %d", name, onPort, port, conn.groups)
			}
		}
	}
	if s.memberships.groups != int64(len(groups)) || s.memberships.joins != int64(total) {
		return fmt.Errorf("there are %d groups and %d joins, and the memberships count %d and %d", len(groups), total, s.memberships.groups, s.memberships.joins)
	}
	return nil
}

func TestTheDefaultLimitsAreTheLibrarys(t *testing.T) {
	s := start(t, mldproto.Options{})
	c := parse(t, "ff05::1")
	for source := netip.MustParseAddr("2001:db8::1"); s.rules.CheckWants(c.Group, joins.Wants{{Filter: c.Filter}}) == nil; source = source.Next() {
		c.Filter.Sources = append(c.Filter.Sources, source)
	}
	c.Filter.Sources = c.Filter.Sources[1:]
	_, err := s.listen(DefaultSocket, c)
	must(t, err)
	must(t, listen(t, s, DefaultSocket, "ff05::2+262143"))
	if err := s.byName[DefaultSocket].conns[joins.Port{Number: 5001}].JoinGroup(stack.NIC, netip.MustParseAddr("ff08::1")); !errors.Is(err, mldproto.ErrLimit) || s.rules.CheckTotals(262145, 0) == nil {
		t.Errorf("one more group gives %v", err)
	}
}
