package report

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
)

var (
	group, querier = netip.MustParseAddr("ff3e::1"), netip.MustParseAddr("fe80::1")
	a, b           = netip.MustParseAddr("2001:db8::a"), netip.MustParseAddr("2001:db8::b")
)

func joined(group netip.Addr, f mldproto.Filter, ports ...uint16) control.Joined {
	return control.Joined{Group: control.Group{Group: group, Filter: control.NewFilter(f)}, Ports: ports}
}

// healthy has one channel, which is arriving.
func healthy() control.Status {
	return control.Status{
		TAP: "tap0", Link: control.LinkInfo{Kind: control.KindTAP, LinkState: &control.LinkState{Up: true, Carrier: true, Bridge: "br0", Forwarding: true}},
		Addresses: []netip.Prefix{netip.MustParsePrefix("fe80::2/64")}, Ports: []uint16{5001}, Uptime: 600,
		Compatibility: "MLDv2", QueryInterval: 125, LastQuery: &control.Query{Source: querier, Version: "MLDv2", Age: 100},
		Groups: []control.Joined{joined(netip.MustParseAddr("ff02::1:ff00:2"), mldproto.Exclude()), joined(group, mldproto.Include(a), 5001)},
		Flows: []control.Flow{{
			Group: group, Source: a, Port: 5001, Packets: 3, Wanted: true, Sockets: []string{"default"},
			PacketRate: 380, BitRate: 4_000_640, RTP: &control.RTP{Lost: 2, OutOfOrder: 1},
		}},
		Counters: map[string]uint64{},
	}
}

// written has single spaces for all white space.
func written(t *testing.T, s control.Status, o Options) string {
	t.Helper()
	var out strings.Builder
	if err := Write(&out, s, o); err != nil {
		t.Fatal(err)
	}
	return strings.Join(strings.Fields(out.String()), " ")
}

func TestWhatIsShown(t *testing.T) {
	for want, change := range map[string]func(*control.Status){
		"ff3e::1 5001 2001:db8::a 4 Mbit/s, 380 packets/s 3 2 lost, 1 out of order yes": func(*control.Status) {},
		"ff3e::1 include 2001:db8::a 5001":                                              func(*control.Status) {},
		"ff3e::1 any source 5001":                                                       func(s *control.Status) { s.Groups[1].Filter = control.NewFilter(mldproto.Exclude()) },
		"ff3e::1 all but 2001:db8::b 5001":                                              func(s *control.Status) { s.Groups[1].Filter = control.NewFilter(mldproto.Exclude(b)) },
		"idle for 9s":                                                                   func(s *control.Status) { s.Flows[0].PacketRate, s.Flows[0].Idle = 0, 9 },
		"order no socket has this port":                                                 func(s *control.Status) { s.Flows[0].Sockets = nil },
		"Querier: none heard":                                                           func(s *control.Status) { s.LastQuery = nil },
		"No multicast datagram has arrived":                                             func(s *control.Status) { s.Flows = nil },
		"fe80::1, 2s ago, reason hop_limit": func(s *control.Status) {
			s.LastDroppedQuery = &control.Query{Source: querier, Age: 2, Reason: "hop_limit"}
		},
		"MLDv1 for 4m20s more":      func(s *control.Status) { s.Compatibility, s.FallbackLeft = "MLDv1", 260 },
		"tap0 (down, in no bridge)": func(s *control.Status) { s.Link.LinkState = new(control.LinkState) },
		"the last of VLAN 7":        func(s *control.Status) { s.Counters["frames_other_vlan"], s.Link.LastVLAN = 1, 7 },
		"Warning: a [2J. Hint: b":   func(s *control.Status) { s.Problems = []control.Problem{{Text: "a\x1b[2J", Hint: "b"}} },
	} {
		s := healthy()
		if change(&s); !strings.Contains(written(t, s, Options{}), want) {
			t.Errorf("no %q in: %s", want, written(t, s, Options{}))
		}
	}
}

func TestTheLikeliestCauseOfSilence(t *testing.T) {
	for want, change := range map[string]func(*control.Status){
		"tap0 is down": func(s *control.Status) {
			s.Problems = []control.Problem{{Kind: control.ProblemLinkDown, Text: "tap0 is down"}}
		},
		"br0 is not forwarding":       func(s *control.Status) { s.Link.Forwarding = false },
		"tap0 is in no bridge":        func(s *control.Status) { s.Link.Bridge = "" },
		"no link-local address":       func(s *control.Status) { s.Addresses = nil },
		"no traffic reaches the link": func(*control.Status) {},
		"there is no querier":         func(s *control.Status) { s.LastQuery = nil },
		"snooping switch forgets":     func(s *control.Status) { s.LastQuery.Age = 300 },
		"has been heard yet":          func(s *control.Status) { s.LastQuery, s.Uptime = nil, 5 },
		"the join is made":            func(s *control.Status) { s.LastQuery, s.Router = nil, &control.Router{Querier: true} },
		"mcast_mld_version 2":         func(s *control.Status) { s.Compatibility, s.FallbackLeft = "MLDv1", 9 },
		"VLAN 7":                      func(s *control.Status) { s.LastQuery, s.Counters["frames_other_vlan"], s.Link.LastVLAN = nil, 1, 7 },
		"are rejected (hop_limit)":    func(s *control.Status) { s.LastQuery, s.LastDroppedQuery = nil, &control.Query{Reason: "hop_limit"} },
		"in the SSM range": func(s *control.Status) {
			s.Groups[1].SSM, s.Groups[1].Filter = true, control.NewFilter(mldproto.Exclude())
		},
		"the source has stopped": func(s *control.Status) { s.Flows = healthy().Flows; s.Flows[0].Idle = 9 },
		"check the source, and the routers": func(s *control.Status) { // Its RTCP goes on.
			s.Flows = []control.Flow{healthy().Flows[0], {Group: group, Source: a, Port: 5005, Wanted: true}}
			s.Flows[0].Port, s.Flows[0].Idle, s.Groups[1].Ports = 5004, 9, []uint16{5004}
		},
		"no socket has that port. Fix: join it as 'udp://[2001:db8::a]@[ff3e::1]:9'": func(s *control.Status) {
			s.Flows = []control.Flow{{Group: group, Source: a, Port: 9, Wanted: true}}
		},
		"does not admit. Fix: join it as 'rtp://[2001:db8::b]@[ff3e::1]:5001'": func(s *control.Status) {
			s.Flows = []control.Flow{{Group: group, Source: b, Port: 5001, RTP: new(control.RTP)}}
		},
	} {
		s := healthy()
		s.Flows = nil
		change(&s)
		if _, end, _ := strings.Cut(written(t, s, Options{}), "Likeliest cause:"); !strings.Contains(end, want) {
			t.Errorf("no %q in %q", want, end)
		}
	}
}

func TestWhichChannelIsSilent(t *testing.T) {
	for _, c := range []struct {
		want   string
		change func(*control.Status)
	}{
		{"Every joined channel is arriving.", func(*control.Status) {}},
		{"Every joined channel is arriving.", func(s *control.Status) { s.Ports, s.Groups[1].Ports = []uint16{9, 5001}, []uint16{9, 5001} }},
		{"[ff3e::1]:9 is silent.", func(s *control.Status) { s.Groups[1].Ports = []uint16{9, 5001} }},
		{"[ff3e::1]:5001 from 2001:db8::b is silent.", func(s *control.Status) { s.Groups[1].Sources = []netip.Addr{a, b} }},
		{"[ff3e::1]:5001 has been silent for 9s. So is 1 other group", func(s *control.Status) {
			s.Groups[0].Ports, s.Flows[0].Idle = s.Ports, 9
		}},
	} {
		s := healthy()
		if c.change(&s); !strings.HasPrefix(diagnose(s, nil), c.want) {
			t.Errorf("got %q, want %q", diagnose(s, nil), c.want)
		}
	}
}

func TestOwnGroupsAreHiddenAndLongTablesCut(t *testing.T) {
	s := healthy()
	for g := range (joins.Channel{Group: group.Next(), Count: 99}).Groups() {
		s.Groups = append(s.Groups, joined(g, mldproto.Include(slices.Repeat([]netip.Addr{a}, 6)...), 5001))
	}
	last := s.Groups[100].Group.Group
	for _, c := range []struct {
		options     Options
		has, hasNot []string
	}{
		{Options{}, []string{"... and 80 more; --all", "and 2 more 5001"}, []string{"ff02::1:ff00:2", last.String()}},
		{Options{All: true}, []string{"ff02::1:ff00:2 any source", last.String()}, []string{"more;", "2 more"}},
		{Options{Only: &joins.Channel{Group: last, Count: 1}}, []string{"[" + last.String() + "]:5001 is silent. Likeliest"}, []string{"ff3e::1 "}},
		{Options{Only: &joins.Channel{Group: last.Next(), Count: 1}}, []string{"is not joined"}, []string{"GROUP"}},
	} {
		got := written(t, s, c.options)
		in := func(phrase string) bool { return strings.Contains(got, phrase) }
		if len(without(c.has, in)) > 0 || slices.ContainsFunc(c.hasNot, in) {
			t.Errorf("want %q and not %q in: %s", c.has, c.hasNot, got)
		}
	}
}

func TestChannelsAppearUnderTheirNames(t *testing.T) {
	s := healthy()
	s.Groups[1].Sources, s.Flows[0].Name = []netip.Addr{a, b}, "News"
	s.Groups[1].Names = []control.Name{control.NewName("News", a, 0), control.NewName("Film", b, 9), control.NewName("Sport\u202e", b, 5001)}
	for _, want := range []string{"5001 News; Film and 1 more", "yes News", "Sport ([ff3e::1]:5001 from 2001:db8::b) is silent"} {
		if got := written(t, s, Options{}); !strings.Contains(got, want) {
			t.Errorf("no %q in: %s", want, got)
		}
	}
}

func TestTheRightFormOfAChannelIsGiven(t *testing.T) {
	bare := func(s *control.Status) {
		s.Groups[1] = joined(netip.MustParseAddr("ff3e::1:1234"), mldproto.Exclude(), 5001)
	}
	for want, change := range map[string]func(*control.Status){
		"join it as 'rtp://@[ff3e::1]:1234'":              func(s *control.Status) { bare(s); s.Flows[0].Port, s.Flows[0].Sockets = 1234, nil },
		"write the channel as '[ff3e::1]:1234'":           func(s *control.Status) { bare(s); s.Flows = nil },
		"join it as 'rtp://[2001:db8::a]@[ff3e::1]:5001'": func(s *control.Status) { s.Flows[0].HeadersKept = true },
	} {
		s := healthy()
		if change(&s); !strings.Contains(written(t, s, Options{}), want) {
			t.Errorf("no %q in: %s", want, written(t, s, Options{}))
		}
	}
}
