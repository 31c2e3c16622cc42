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
)

// asks returns what the link is asked for of a group.
func (s *side) asks(group string) (f mldproto.Filter) {
	for _, m := range s.Interface().Snapshot().Groups {
		if m.Group == ip(group) {
			f = m.Filter
		}
	}
	return f
}

// exchange lets a second pass for the link and a host on it.
func (s *side) exchange(h *host) {
	s.g.pass(time.Second)
	for _, w := range s.take() {
		h.inject(w.packet)
	}
	h.clock.Advance(time.Second)
	for _, w := range h.take() {
		s.inject(w.packet)
	}
}

func TestNoAnySourceJoinTakesAChannelFromAnotherHost(t *testing.T) {
	other := from("fe80::2")
	for name, anySource := range map[string]func(up, x, y *side){
		"on another link":   func(_, _, y *side) { y.hears("TO_EX(SSM)", "IS_EX(SSM)") },
		"on the same link":  func(_, x, _ *side) { x.inject(message("TO_EX(SSM)", other)); x.inject(message("IS_EX(SSM)", other)) },
		"in MLDv1":          func(_, x, _ *side) { x.inject(message("Report1(SSM)", other)) },
		"that blocks it":    func(_, _, y *side) { y.hears("TO_EX(SSM a)") },
		"of its own socket": func(up, _, _ *side) { mldtest.Must(t, up.g.listen().JoinGroup(up.NIC(), ip("SSM"))) },
	} {
		for _, namedFirst := range []bool{true, false} {
			t.Run(fmt.Sprint(name, namedFirst), func(t *testing.T) {
				_, up, x, y := newTrio(t, plain, linkOptions{})
				strict := newHost(t, setup{mld: mldproto.Options{StrictSSM: true}, bare: true})
				strict.addAddress(nic, "fe80::1")
				router := strict.startRouter(mldproto.RouterOptions{})
				if namedFirst {
					x.hears("ALLOW(SSM a)")
				}
				anySource(up, x, y)
				for second := range 900 {
					if second%120 == 0 && (second > 0 || !namedFirst) {
						x.hears("IS_IN(SSM a)")
						anySource(up, x, y)
					}
					up.exchange(strict)
					if !router.Wants(ip("a"), ip("SSM")) {
						t.Fatalf("after %d s the router has dropped the channel, and is asked for %v", second, up.asks("SSM"))
					}
				}
			})
		}
	}
}

func TestAnAnySourceJoinCountsAgainOnceNobodyNamesASource(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	x.hears("ALLOW(SSM a)", "TO_EX(SSM)")
	up.reports(2*time.Second, "ALLOW(SSM a)")
	up.carries(stream("b", "SSM"), "x")
	g.pass(200 * time.Second)
	x.hears("IS_EX(SSM)")
	up.reports(100*time.Second, "TO_EX(SSM)")
	up.carries(stream("a", "SSM"), "x") // Its timer has run out, but no host has blocked it.
}

// drawnLink is a link with a policy that the test can apply by itself.
type drawnLink struct {
	*side
	options linkOptions
}

func (l drawnLink) permits(source, group string) bool {
	covers := func(c mldproto.Channels) bool {
		return c.Groups.Contains(ip(group)) && (c.Source == netip.Addr{} || c.Source == ip(source))
	}
	return (len(l.options.Allow) == 0 || slices.ContainsFunc(l.options.Allow, covers)) && !slices.ContainsFunc(l.options.Deny, covers)
}

func (l drawnLink) gets(source, group string) bool {
	static := func(m mldproto.Membership) bool { return m.Group == ip(group) && m.Filter.Admits(ip(source)) }
	return l.Router().Wants(ip(source), ip(group)) && l.permits(source, group) || slices.ContainsFunc(l.options.Static, static)
}

func (l drawnLink) shownToGet(group string) (f mldproto.Filter) {
	for _, g := range l.Snapshot().Groups {
		if g.Group == ip(group) {
			f = g.Forwarded
		}
	}
	return f
}

func drawSources(t *rapid.T) string {
	return strings.Join(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "c"}), 0, 3).Draw(t, "sources"), " ")
}

func drawLinkOptions(t *rapid.T, upstream bool) linkOptions {
	lists := []string{"", "", "", "G", "a@G b@ff00::/8", "b@SSM c@G", "ff3e::/96 a@G"}
	o := linkOptions{Upstream: upstream, NonBlocking: true, Allow: channels(pick(t, lists...)), Deny: channels(pick(t, lists...))}
	if !upstream {
		o.Router.ExplicitTracking = pick(t, false, true)
		if static := pick(t, "", "", "", "IN a", "EX", "EX b"); static != "" {
			o.Static = []mldproto.Membership{membership(pick(t, "G", "SSM"), static)}
		}
	}
	return o
}

// The proxy follows single sources as they change. This works the outcome out afresh.
func TestWhatAProxyForwardsAndAsksForAgreesWithItsTables(t *testing.T) {
	mldtest.Check(t, func(rt *rapid.T) {
		g := newGateway(t, setup{}, plain)
		defer g.stack.Destroy()
		feed := g.add("feed", linkOptions{NonBlocking: true})
		var links []drawnLink
		for i, name := range []string{"up", "x", "y", "z"} {
			options := drawLinkOptions(rt, i == 0)
			links = append(links, drawnLink{g.add(name, options), options})
		}
		for range rapid.IntRange(1, 25).Draw(rt, "steps") {
			switch l := &links[pick(rt, 0, 1, 2, 3)]; pick(rt, 0, 0, 0, 0, 0, 1, 2, 3) {
			case 0:
				var records []string
				for range pick(rt, 1, 1, 3) {
					kind := pick(rt, "IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK")
					records = append(records, fmt.Sprintf("%s(%s %s)", kind, pick(rt, "G", "SSM"), drawSources(rt)))
				}
				l.hears(strings.Join(records, " "))
			case 1:
				g.pass(pick(rt, time.Second, 3*time.Second, 200*time.Second))
			case 2:
				l.options = drawLinkOptions(rt, l.options.Upstream)
				mldtest.Must(t, l.Update(l.options))
			default:
				l.Remove()
				l.rejoin(l.NIC(), l.options)
			}
			for _, group := range []string{"G", "SSM"} {
				checkAgreement(rt, feed, links[0], links[1:], group)
			}
		}
	})
}

func checkAgreement(t *rapid.T, feed *side, up drawnLink, down []drawnLink, group string) {
	asked := up.asks(group)
	for _, source := range []string{"a", "b", "c", "d"} {
		var want []string
		if up.permits(source, group) {
			want = append(want, "up")
		}
		wanted, named := false, false
		for _, l := range down {
			shown := l.shownToGet(group)
			if shown.Admits(ip(source)) != l.gets(source, group) {
				t.Fatalf("%s is shown to get %v of %s", l.name, shown, group)
			} else if l.gets(source, group) {
				want, wanted, named = append(want, l.name), true, named || shown.Mode == mldproto.ModeInclude
			}
		}
		feed.inject(stream(source, group))
		if got := feed.g.reached(); got != strings.Join(want, " ") {
			t.Fatalf("%s to %s reached %q, want %q", source, group, got, want)
		}
		// In the SSM range, a source that is only wanted as any source may give way to named ones.
		due, givesWay := wanted && up.permits(source, group), group == "SSM" && !named && len(asked.Sources) > 0 && asked.Mode == mldproto.ModeInclude
		if is := asked.Admits(ip(source)); is && !due || !is && due && !givesWay || group == "SSM" && due && named && asked.Mode != mldproto.ModeInclude {
			t.Fatalf("upstream is asked for %v of %s, where %s is wanted: %t, and named: %t", asked, group, source, due, named)
		}
	}
}
