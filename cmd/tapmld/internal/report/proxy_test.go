package report

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// healthyProxy forwards a source-specific channel from up to x.
func healthyProxy() (s control.Status, up, x *control.ProxyLink) {
	g, f := netip.MustParseAddr("ff3e::1234"), control.NewFilter(mldproto.Include(netip.MustParseAddr("2001:db8::a")))
	s = control.Status{TAP: "up", Addresses: []netip.Prefix{netip.MustParsePrefix("fe80::1/64")}, QueryInterval: 125, Uptime: 500, LastQuery: &control.Query{}}
	s.Groups = []control.Joined{{Group: control.Group{Group: g, Filter: f}}}
	s.Proxy = &control.Proxy{Links: []control.ProxyLink{
		{Name: "up", Role: control.RoleUpstream, Present: true, Forwarding: true},
		{Name: "x\x1b", Role: control.RoleDownstream, Present: true, Forwarding: true, ForwardedRate: 50, Router: &control.Router{Querier: true}},
	}}
	up, x = &s.Proxy.Links[0], &s.Proxy.Links[1]
	x.Groups = []control.ProxyGroup{{Group: g, Wanted: f, Forwarded: f, SSM: true}}
	return s, up, x
}

func TestAProxyEndsWithTheLikeliestCause(t *testing.T) {
	const allWell = "is getting traffic"
	anySource := control.NewFilter(mldproto.Exclude())
	drop := func(l *control.ProxyLink, group string, idle control.Seconds) {
		l.Drops = []control.Drop{{Reason: "hop_limit", Packets: 1, Idle: idle}}
		l.LastDrop = &control.DroppedPacket{Group: netip.MustParseAddr(group), Reason: "hop_limit"}
	}
	type link = *control.ProxyLink
	for i, test := range []struct {
		want   string
		change func(s *control.Status, up, x link)
	}{
		{allWell, func(*control.Status, link, link) {}},
		{allWell, func(_ *control.Status, up, _ link) { drop(up, "ff05::c", 0) }},
		{allWell, func(_ *control.Status, up, _ link) { drop(up, "ff3e::1234", 5) }},
		{allWell, func(_ *control.Status, _, x link) { x.Groups[0].Wanted, x.Groups[0].Refused = anySource, "denied" }},
		{"from every source that it wants", func(_ *control.Status, _, x link) { x.Groups[0].Refused = "denied" }},
		{"hop limit of 1", func(_ *control.Status, up, x link) { drop(up, "ff3e::1234", 5); x.ForwardedRate = 0 }},
		{"no link-local address there", func(_ *control.Status, _, x link) { x.Forwarding = false }},
		{"does not keep up", func(_ *control.Status, _, x link) { x.Drops = []control.Drop{{Reason: "queue_full"}} }},
		{allWell, func(_ *control.Status, up, _ link) { up.Drops = []control.Drop{{Reason: "denied"}} }},
		{"the policy of up", func(s *control.Status, _, x link) { s.Groups, x.ForwardedRate = nil, 0 }},
		{"no traffic for it reaches the proxy", func(_ *control.Status, _, x link) { x.ForwardedRate = 0 }},
		{"no querier on up", func(s *control.Status, _, x link) { s.LastQuery, x.ForwardedRate = nil, 0 }},
		{"MLDv1 is in use", func(s *control.Status, _, x link) { s.Compatibility, x.ForwardedRate = "MLDv1", 0 }},
		{"--ssm-map SOURCE@ff3e::1234", func(_ *control.Status, _, x link) { x.Groups[0].Forwarded, x.ForwardedRate = anySource, 0 }},
		{"No link has joined a group", func(_ *control.Status, _, x link) { x.Groups = nil }},
		{"=BRIDGE", func(_ *control.Status, _, x link) {
			x.Groups, x.Link = nil, control.LinkInfo{Kind: control.KindTAP, LinkState: &control.LinkState{Up: true, Carrier: true}}
		}},
	} {
		s, up, x := healthyProxy()
		test.change(&s, up, x)
		var out strings.Builder
		if err := Write(&out, s, Options{}); err != nil {
			t.Fatal(err)
		}
		verdict := out.String()[strings.LastIndex(out.String(), "\n\n"):]
		if !strings.Contains(verdict, test.want) || strings.Contains(out.String(), "\x1b") {
			t.Errorf("case %d: want %q at the end of:\n%s", i, test.want, &out)
		}
	}
}

func TestAProxyNotesWhatTheVPNKeepsFromWorking(t *testing.T) {
	mdns, tailscale := netip.MustParseAddr("ff02::fb"), netip.MustParseAddrPort("[fd7a:115c:a1e0::1]:4789")
	type link = *control.ProxyLink
	announce := func(source string) func(*control.Status, link) {
		return func(s *control.Status, x link) {
			s.Flows = []control.Flow{{Group: mdns, Source: netip.MustParseAddr(source), Link: x.Name}}
		}
	}
	serveLocal := func(inVPN bool) func(*control.Status, link) {
		return func(_ *control.Status, x link) {
			x.Link.Source = &control.LocalSource{Address: netip.MustParseAddr("fd00::3"), InVPN: inVPN}
		}
	}
	translate := func(ago control.Seconds) func(*control.Status, link) {
		nat := netip.MustParseAddr("10.0.0.9")
		return func(s *control.Status, _ link) {
			s.Proxy.Hub = &control.Hub{Tunnel: control.Tunnel{LastTranslated: &nat}, Translated: &ago}
		}
	}
	for i, test := range []struct {
		want   string // empty for no note
		change func(s *control.Status, x link)
	}{
		{"fe80::7 on x", announce("fe80::7")},
		{"", announce("fd00::7")},
		{"they name fd00::3", serveLocal(false)},
		{"", serveLocal(true)},
		{"form a loop", func(_ *control.Status, x link) { x.Drops = []control.Drop{{Reason: "looped"}} }},
		{"start it again", func(s *control.Status, x link) { serveLocal(true)(s, x); x.Groups = nil }},
		{"behind a NAT at 10.0.0.9", translate(4)},
		{"", translate(600)},
		{"Tailscale", func(_ *control.Status, x link) { x.Name = tailscale.Addr().String() }},
		{"Tailscale", func(s *control.Status, _ link) { s.Link.Tunnel = &control.Tunnel{Hub: &tailscale} }},
		{"Nothing crosses the VPN", func(s *control.Status, _ link) { s.Link.Tunnel, s.LastQuery = &control.Tunnel{Hub: &tailscale}, nil }},
	} {
		s, _, x := healthyProxy()
		x.Groups = append(x.Groups, control.ProxyGroup{Group: mdns, Reflected: true})
		test.change(&s, x)
		var out strings.Builder
		if err := Write(&out, s, Options{}); err != nil {
			t.Fatal(err)
		}
		if _, notes, found := strings.Cut(out.String(), "Note:"); found != (test.want != "") || !strings.Contains(notes, test.want) {
			t.Errorf("case %d: want %q in the notes of:\n%s", i, test.want, &out)
		}
	}
}
