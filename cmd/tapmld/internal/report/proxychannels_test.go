package report

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// watchingProxy forwards ff05::1, ff05::2:2 and ff05::3 from up to x. Their flows are in that order.
func watchingProxy() (s control.Status, up, x *control.ProxyLink) {
	s, up, x = healthyProxy()
	s.Groups, x.Groups, x.Name = nil, nil, "x"
	for _, text := range []string{"ff05::1", "ff05::2:2", "ff05::3"} {
		g := grant(x, text)
		s.Groups = append(s.Groups, joined(g.Group, mldproto.Exclude()))
		s.Flows = append(s.Flows, control.Flow{Group: g.Group, Source: a, Port: 5004, Link: "up", HopLimit: 8, PacketRate: 9, BitRate: 1e6, Wanted: true, RTP: &control.RTP{Lost: 2}})
	}
	return s, up, x
}

func grant(l *control.ProxyLink, group string) *control.ProxyGroup {
	all := control.NewFilter(mldproto.Exclude())
	l.Groups = append(l.Groups, control.ProxyGroup{Group: netip.MustParseAddr(group), Wanted: all, Forwarded: all})
	return &l.Groups[len(l.Groups)-1]
}

func TestAProxyTellsOfEachChannel(t *testing.T) {
	const allWell = "Every link that has joined a group is getting traffic."
	type link = *control.ProxyLink
	ssdp := func(l link, reason string) {
		l.Drops, l.LastDrop = []control.Drop{{Reason: reason}}, &control.DroppedPacket{Source: b, Group: netip.MustParseAddr("ff05::c"), Reason: reason}
	}
	mdns := func(l link) {
		for _, text := range []string{"ff02::fb", "ff02::1:ff00:1"} {
			l.Router.Groups = append(l.Router.Groups, control.RouterGroup{Group: control.Group{Group: netip.MustParseAddr(text)}})
		}
	}
	for name, c := range map[string]struct {
		verdict, before string
		change          func(s *control.Status, up, x link)
	}{
		"all arrive":  {allWell, "ff05::3 5004 2001:db8::a up 1 Mbit/s, 9 packets/s 0 2 lost, 0 out of order yes", func(*control.Status, link, link) {}},
		"no MAC":      {allWell, "Upstream: up, no MAC, MTU", func(*control.Status, link, link) {}},
		"never came":  {"x has joined ff05::3, and is getting nothing of it.", "ff05::3 x any source any source silent", func(s *control.Status, _, _ link) { s.Flows = s.Flows[:2] }},
		"has stopped": {"x has joined ff05::3, which has been silent for 9s. Also silent: ff05::1.", "", func(s *control.Status, _, _ link) { s.Flows[2].Idle, s.Flows = 9, s.Flows[1:] }},
		"only its RTCP goes on": {"ff05::3, which has been silent", "its RTCP", func(s *control.Status, _, _ link) {
			s.Flows = append(s.Flows, control.Flow{Group: s.Flows[2].Group, Source: a, Port: 5005, Link: "up", HopLimit: 8})
			s.Flows = s.Flows[2:]
			s.Flows[0].Idle = 9
		}},
		"one source of two": {"ff05::1 from 2001:db8::b, and", "1 Mbit/s, and a source is silent", func(_ *control.Status, _, x link) {
			x.Groups[0].Forwarded = control.NewFilter(mldproto.Include(a, b))
		}},
		"another source":         {"ff05::1, and is getting nothing", "", func(_ *control.Status, _, x link) { x.Groups[0].Forwarded = control.NewFilter(mldproto.Exclude(a)) }},
		"sent on the link":       {allWell, "", func(s *control.Status, _, _ link) { s.Flows[0].Link, s.Flows[0].HopLimit = "x", 1 }},
		"dropped behind chatter": {"to ff05::1 arrive on up, and are dropped", "", func(s *control.Status, up, _ link) { s.Flows[0].HopLimit = 1; ssdp(up, "denied") }},
		"too many flows": {"raise --max-flows", "", func(s *control.Status, up, _ link) {
			s.Flows, up.Counters = s.Flows[1:], map[string]uint64{control.FlowLimit: 1}
		}},
		"reflected and quiet": {allWell, "", func(_ *control.Status, _, x link) { grant(x, "ff05::c").Reflected = true }},

		"SSDP stays at home":   {allWell, "Note: Some packets do not cross up", func(_ *control.Status, up, x link) { grant(x, "ff05::c"); ssdp(up, "denied") }},
		"SSDP hides no fault":  {"ff05::3, and is getting nothing of it.\n", "", func(s *control.Status, up, x link) { s.Flows = s.Flows[:2]; grant(x, "ff05::c"); ssdp(up, "denied") }},
		"SSDP with one hop":    {allWell, "Note: Packets from 2001:db8::b to ff05::c", func(_ *control.Status, _, x link) { ssdp(x, "hop_limit") }},
		"a sender, no viewer":  {"hop limit of 1", "", func(_ *control.Status, _, x link) { x.Groups = nil; ssdp(x, "hop_limit") }},
		"mDNS beside streams":  {allWell, "--reflect ff02::fb", func(_ *control.Status, _, x link) { mdns(x) }},
		"mDNS alone":           {"x has joined ff02::fb, which", "", func(_ *control.Status, _, x link) { x.Groups = nil; mdns(x); grant(x, "ff05::2") }},
		"a program of our own": {"--serve-local", "", func(_ *control.Status, _, x link) { x.Groups[1].Local = true }},
		"it hears its own LAN": {allWell, "", func(s *control.Status, _, x link) { x.Groups[1].Local, s.Flows[1].Link = true, "x" }},
		"an MLDv1 querier":     {allWell, "fe80::1 is an MLDv1 querier", func(_ *control.Status, _, x link) { x.OlderQuerier = &control.Query{Source: querier} }},
	} {
		s, up, x := watchingProxy()
		c.change(&s, up, x)
		end := newInquiry(s, nil).diagnose()
		paragraphs := strings.Split(end, "\n\n")
		if all := written(t, s, Options{}); !strings.Contains(paragraphs[len(paragraphs)-1], c.verdict) || !strings.Contains(all, c.before) {
			t.Errorf("%s: want %q, and %q at the end of: %s", name, c.before, c.verdict, all)
		}
	}
}
