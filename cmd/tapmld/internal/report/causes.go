package report

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// cause is a row of the tables in docs/troubleshooting.md. The functions that return one
// return nil if it does not apply. A host and a proxy's link share them.
type cause struct{ text, fix string }

// finding is a symptom with its likeliest cause.
type finding struct {
	headline string
	cause
}

func (f finding) String() string {
	return fmt.Sprintf("%s.\nLikeliest cause: %s.\nFix: %s", f.headline, f.text, f.fix)
}

// withNotes puts findings that may be no fault before the verdict. It skips those that are nil.
func withNotes(verdict string, notes ...*finding) string {
	var text strings.Builder
	for _, f := range notes {
		if f != nil {
			fmt.Fprintf(&text, "Note: %s: %s.\nHint: %s\n\n", f.headline, f.text, f.fix)
		}
	}
	return strings.TrimSpace(text.String() + verdict)
}

// likeliestCause tells why a group does not reach a host, or a proxy's upstream link.
func likeliestCause(s control.Status, quiet silence) cause {
	if s.Proxy != nil {
		otherwise := &noTraffic
		if quiet.last != nil {
			otherwise = &stoppedSource
		}
		var unused *cause
		if s.Counters[control.PacketsForwarded] == 0 {
			unused = unconnected(s)
		}
		return *cmp.Or(missingSource(s, quiet), unused, hubHasNone(s, quiet), noQuerier(s), noAddress(s), otherVLAN(s, quiet), rejectedQuerier(s), olderVersion(s, quiet), otherwise)
	}
	return *cmp.Or(deadLink(s), otherPort(quiet), otherSource(quiet), portInAddress(quiet), unconnected(s), unheardHub(s), noAddress(s), otherVLAN(s, quiet),
		rejectedQuerier(s), missingSource(s, quiet), olderVersion(s, quiet), noQuerier(s), silentSource(s, quiet))
}

var noTraffic = cause{"no traffic for it reaches the proxy", "check that the source is sending, its address, and that its hop limit is more than the routers and proxies on the way"}

var stoppedSource = cause{"the source has stopped sending, or the path from it has failed", "check the source, and the routers between"}

// silentSource always fits.
func silentSource(s control.Status, quiet silence) *cause {
	c := cause{"the join is made, but no traffic reaches the link", "check that the source is sending, its address, and that its hop limit is more than 1 if a router is between"}
	if quiet.last != nil {
		c = stoppedSource
	}
	if s.Link.Tunnel != nil {
		c.fix = "run tapmld show on the hub, which tells whether the stream reaches it and what it drops"
	} else if s.LastQuery == nil && !isQuerier(s) {
		c.fix += fmt.Sprintf("; no querier has been heard yet either, which can take %v", s.QueryInterval)
	}
	// A snooping switch keeps away the stream that would prove the mistake.
	if meant, ok := withoutBrackets(quiet.Group.Group); ok && quiet.last == nil && slices.Equal(quiet.ports, s.Ports) {
		c.fix += fmt.Sprintf("; if %d is meant as the port, write the channel as '%v'", meant.Port(), meant)
	}
	return &c
}

func deadLink(s control.Status) *cause {
	for _, p := range s.Problems {
		if slices.Contains([]string{control.ProblemNoDevice, control.ProblemBadDevice, control.ProblemLinkDown, control.ProblemNoCarrier}, p.Kind) {
			return &cause{p.Text, p.Hint}
		}
	}
	if l := s.Link.LinkState; l != nil && l.Bridge != "" && !l.Forwarding {
		return &cause{
			fmt.Sprintf("the bridge %s is not forwarding on %s", l.Bridge, s.TAP),
			fmt.Sprintf("bring %s up, or wait for its spanning tree, which takes 30s", l.Bridge),
		}
	}
	return nil
}

func otherPort(quiet silence) *cause {
	for _, f := range quiet.others {
		if f.Wanted {
			return &cause{
				fmt.Sprintf("the stream from %v arrives for port %d, and no socket has that port", f.Source, f.Port),
				"join it as " + channelOf(f, !excludes(quiet.Filter)),
			}
		}
	}
	return nil
}

func otherSource(quiet silence) *cause {
	if len(quiet.others) == 0 {
		return nil
	}
	f := quiet.others[0]
	return &cause{fmt.Sprintf("the stream arrives from %v, a source that the filter does not admit", f.Source), "join it as " + channelOf(f, true)}
}

// withoutBrackets returns the group and the port that would read as group if they were
// written with no brackets.
func withoutBrackets(group netip.Addr) (netip.AddrPort, bool) {
	text := group.String()
	i := strings.LastIndexByte(text, ':')
	meant, err := netip.ParseAddrPort("[" + text[:i] + "]" + text[i:])
	return meant, err == nil && meant.Port() >= 1000
}

func portInAddress(quiet silence) *cause {
	f := quiet.meant
	if f == nil {
		return nil
	}
	return &cause{
		fmt.Sprintf("%v arrives on port %d, but with no brackets the port was read as a part of the group", f.Group, f.Port),
		"join it as " + channelOf(*f, !excludes(quiet.Filter)),
	}
}

// keptHeaders tells of RTP that is joined as plain UDP.
func keptHeaders(s control.Status) *finding {
	for _, f := range s.Flows {
		if f.HeadersKept {
			bySource := slices.ContainsFunc(s.Groups, func(g control.Joined) bool { return g.Group.Group == f.Group && !excludes(g.Filter) })
			return &finding{fmt.Sprintf("%v carries RTP", netip.AddrPortFrom(f.Group, f.Port)), cause{
				"it is joined as plain UDP, so the RTP headers stay in any output",
				"to take them off, join it as " + channelOf(f, bySource),
			}}
		}
	}
	return nil
}

// channelOf writes the channel that would receive f, in quotes for a shell.
func channelOf(f control.Flow, withSource bool) string {
	scheme, source := "udp", ""
	if f.RTP != nil {
		scheme = "rtp"
	}
	if withSource {
		source = "[" + f.Source.String() + "]"
	}
	return fmt.Sprintf("'%s://%s@%v'", scheme, source, netip.AddrPortFrom(f.Group, f.Port))
}

// unconnected allows for a TAP that the machine itself routes or sends to. It takes no
// Report for a sign of life, as the machine's own kernel sends some.
func unconnected(s control.Status) *cause {
	heard := s.Counters["queries_received"]+s.Counters[control.PacketsReceived] > 0
	switch {
	case s.Link.Kind != control.KindTAP || s.Link.LinkState == nil || s.Link.Bridge != "" || heard:
		return nil
	case s.Proxy != nil:
		return &cause{s.TAP + " is a TAP device in no bridge, so no network reaches it", "add --bridge " + s.TAP + "=BRIDGE, or check the name if an existing interface was meant"}
	case len(s.Flows) > 0 || s.LastDroppedQuery != nil || s.Counters["frames_other_vlan"] > 0:
		return nil
	}
	return &cause{s.TAP + " is in no bridge, so no network reaches it", "run with --bridge BRIDGE, or with --interface NAME in place of --tap"}
}

func noAddress(s control.Status) *cause {
	for _, a := range s.Addresses {
		if a.Addr().IsLinkLocalUnicast() {
			return nil
		}
	}
	return &cause{"there is no link-local address to report from, so routers ignore the join", "wait a second if the link has just come up; otherwise choose another address with --addr"}
}

func otherVLAN(s control.Status, quiet silence) *cause {
	if s.Counters["frames_other_vlan"] == 0 || quiet.last != nil || hasQuerier(s) {
		return nil
	}
	return &cause{
		fmt.Sprintf("the link carries tagged frames of VLAN %d, which are dropped", s.Link.LastVLAN),
		"run on that VLAN's own interface, or have the switch send it untagged",
	}
}

func rejectedQuerier(s control.Status) *cause {
	q := s.LastDroppedQuery
	if q == nil || q.Reason == string(mldproto.DropNotForUs) || hasQuerier(s) {
		return nil
	}
	return &cause{
		fmt.Sprintf("the Queries of the querier %v are rejected (%s), so it hears no answer and forgets the join", q.Source, q.Reason),
		"correct the querier; docs/troubleshooting.md explains each reason",
	}
}

func missingSource(s control.Status, quiet silence) *cause {
	if !quiet.SSM || !excludes(quiet.Filter) || quiet.last != nil {
		return nil
	}
	fix := "name its source, as in"
	if s.Proxy != nil {
		fix = "have the host join by source, or add --ssm-map"
	}
	return &cause{"it is joined for any source, which routers do not serve in the SSM range", fmt.Sprintf("%s SOURCE@%v", fix, quiet.Group.Group)}
}

func olderVersion(s control.Status, quiet silence) *cause {
	if s.Compatibility != mldproto.MLDv1.String() || excludes(quiet.Filter) {
		return nil
	}
	c := &cause{"MLDv1 is in use, whose Reports name no sources, so routers forward no source-specific stream", "run without --mld-version 1"}
	if s.FallbackLeft > 0 {
		c.fix = "set the querier to MLDv2; on a Linux bridge, that is mcast_mld_version 2"
	}
	return c
}

func noQuerier(s control.Status) *cause {
	if hasQuerier(s) || s.LastQuery == nil && s.Uptime <= s.QueryInterval || rejectedQuerier(s) != nil {
		return nil
	}
	const effect = ", so a snooping switch forgets the join, or never forwards the group"
	if s.Proxy != nil {
		return &cause{"there is no querier on " + s.TAP + effect, "turn on a querier in that network"}
	}
	return &cause{"there is no querier" + effect, "turn on a querier in the network, or run with --querier"}
}

func isQuerier(s control.Status) bool { return s.Router != nil && s.Router.Querier }

// hasQuerier is false once the querier has missed two Queries.
func hasQuerier(s control.Status) bool {
	return isQuerier(s) || s.LastQuery != nil && s.LastQuery.Age <= 2*s.QueryInterval+5
}
