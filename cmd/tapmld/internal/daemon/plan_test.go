package daemon

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"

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

func newSockets(t *testing.T) *sockets {
	host, err := stack.New(channel.New(0, 1500, ""), stack.Options{SkipDAD: true, MLD: limited})
	must(t, err)
	t.Cleanup(host.Close)
	s := new(sockets)
	s.init(host, 5001, nil)
	return s
}

// reload returns the changes of state that a new plan caused.
func reload(t *testing.T, s *sockets, values ...string) (changes []string, err error) {
	var list []joins.Join
	for _, value := range values {
		j, err := joins.Parse(value)
		must(t, err)
		list = append(list, j)
	}
	ctx, cancel := context.WithCancel(context.Background())
	events := s.host.MLD().Events(ctx)
	err = s.replacePlan(joins.NewPlan(list), limited)
	cancel()
	for ev := range events {
		if ev.Kind == mldproto.EventGroup {
			changes = append(changes, fmt.Sprint(ev.Membership))
		}
	}
	return changes, err
}

func TestAReloadChangesOnlyTheDifference(t *testing.T) {
	s := newSockets(t)
	_, err := reload(t, s, "ff05::1+3")
	must(t, err)
	changes, err := reload(t, s, "ff05::2+3")
	if want := []string{"{ff05::1 INCLUDE{}}", "{ff05::4 EXCLUDE{}}"}; err != nil || !slices.Equal(changes, want) {
		t.Errorf("changes %v (%v), want %v", changes, err, want)
	}
}

func TestAReloadThatWouldFailChangesNothing(t *testing.T) {
	s := newSockets(t)
	_, err := reload(t, s, "ff05::1")
	must(t, err)
	must(t, s.setFilter("other", netip.MustParseAddr("ff05::9"), mldproto.Exclude()))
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
	s := newSockets(t)
	must(t, s.setFilter("idle", netip.MustParseAddr("ff05::1"), mldproto.Include()))
	if err := s.setFilter("refused", netip.MustParseAddr("ff3e::1"), mldproto.Exclude()); err == nil || len(s.status()) != 0 {
		t.Errorf("error %v, sockets %v", err, s.status())
	}
}
