package stack_test

import (
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack"
)

// solicitations waits, and returns the Router Solicitations since the last call.
func (r *rig) solicitations(wait time.Duration) []header.IPv6 {
	r.wait(wait)
	return slices.DeleteFunc(r.take(), func(ip header.IPv6) bool { return !isICMP(ip, header.ICMPv6RouterSolicit) })
}

func TestSolicitationsBackOffToAnHour(t *testing.T) {
	r := newRig(t, stack.Options{})
	want := icmpPacket(local, "ff02::2", append([]byte{133, 8: 1, 1}, mac...))
	if first := r.solicitations(2 * time.Second); len(first) != 1 || !slices.Equal(first[0], want) {
		t.Fatalf("sent %x, want %x", first, want)
	}
	const step = 100 * time.Millisecond
	least, most := 2600*time.Millisecond, 4400*time.Millisecond // Up to a second of it has passed.
	for i := range 14 {
		wait := least - step
		equal(t, "early solicitations", len(r.solicitations(wait)), 0)
		for ; len(r.solicitations(step)) == 0; wait += step {
			if wait > most {
				t.Fatalf("no solicitation %d after %v", i+2, wait)
			}
		}
		least, most = min((wait-step)*19/10, 54*time.Minute)-step, (wait+time.Second+step)*21/10
		if most > time.Hour { // A wait past that is drawn anew, within a tenth of an hour.
			most = 66 * time.Minute
		}
	}
	equal(t, "the last wait is about an hour", least > 53*time.Minute, true)
}

func TestOnlyADefaultRouterEndsTheSolicitations(t *testing.T) {
	r := newRig(t, stack.Options{SkipDAD: true})
	r.advertise(routerA, 0, medium)
	equal(t, "solicitations", len(r.solicitations(15*time.Second)), 3)
	r.advertise(routerA, 100, medium)
	equal(t, "solicitations after the answer", len(r.solicitations(5*time.Hour)), 0)
}

func TestSolicitationStartsAnewWithTheLink(t *testing.T) {
	link := newTestLink()
	link.down.Store(true)
	r := newRigOn(t, link, stack.Options{SkipDAD: true})
	r.wait(time.Hour)
	link.down.Store(false)
	equal(t, "solicits on a link that came up unannounced", len(r.solicitations(4*time.Second)) > 0, true)

	r.solicitations(time.Hour)
	r.onLinkUp()
	equal(t, "solicitations on a link that came back", len(r.solicitations(15*time.Second)), 3)

	r.advertise(routerA, 100, medium)
	r.onLinkUp()
	r.advertise(routerA, 100, medium)
	equal(t, "solicitations after an early advertisement", len(r.solicitations(time.Hour)), 1)

	r.onLinkUp()
	must(t, r.Stack().DisableNIC(stack.NIC))
	equal(t, "solicitations on a disabled NIC", len(r.solicitations(time.Hour)), 0)
	must(t, r.Stack().EnableNIC(stack.NIC))
	equal(t, "solicitations once it is enabled", len(r.solicitations(time.Second)), 1)
}
