package report

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// cause is a row of the table in docs/troubleshooting.md.
type cause struct{ text, fix string }

// likeliestCause takes the first row that fits.
func likeliestCause(s control.Status, quiet silence) cause {
	for _, row := range []func(control.Status, silence) *cause{
		deadLink, otherPort, otherSource, unconnected, unheardHub, noAddress, otherVLAN, rejectedQuerier, missingSource, olderVersion, noQuerier,
	} {
		if c := row(s, quiet); c != nil {
			return *c
		}
	}
	c := cause{"the join is made, but no traffic reaches the link", "check that the source is sending, its address, and that its hop limit is more than 1 if a router is between"}
	if quiet.last != nil {
		c = cause{"the source has stopped sending, or the path from it has failed", "check the source, and the routers between"}
	}
	if s.Link.Tunnel != nil {
		c.fix = "run tapmld show on the hub, which tells whether the stream reaches it and what it drops"
	} else if s.LastQuery == nil && !isQuerier(s) {
		c.fix += fmt.Sprintf("; no querier has been heard yet either, which can take %v", s.QueryInterval)
	}
	return c
}

func deadLink(s control.Status, _ silence) *cause {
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

func otherPort(_ control.Status, quiet silence) *cause {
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

func otherSource(_ control.Status, quiet silence) *cause {
	if len(quiet.others) == 0 {
		return nil
	}
	f := quiet.others[0]
	return &cause{fmt.Sprintf("the stream arrives from %v, a source that the filter does not admit", f.Source), "join it as " + channelOf(f, true)}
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

// unconnected allows for a TAP that the machine itself routes or sends to.
func unconnected(s control.Status, _ silence) *cause {
	heard := len(s.Flows) > 0 || s.LastDroppedQuery != nil || s.Counters["queries_received"]+s.Counters["frames_other_vlan"] > 0
	if s.Link.Kind != control.KindTAP || s.Link.LinkState == nil || s.Link.Bridge != "" || heard {
		return nil
	}
	return &cause{s.TAP + " is in no bridge, so no network reaches it", "run with --bridge BRIDGE, or with --interface NAME in place of --tap"}
}

func noAddress(s control.Status, _ silence) *cause {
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

func rejectedQuerier(s control.Status, _ silence) *cause {
	q := s.LastDroppedQuery
	if q == nil || q.Reason == string(mldproto.DropNotForUs) || hasQuerier(s) {
		return nil
	}
	return &cause{
		fmt.Sprintf("the Queries of the querier %v are rejected (%s), so it hears no answer and forgets the join", q.Source, q.Reason),
		"correct the querier; docs/troubleshooting.md explains each reason",
	}
}

func missingSource(_ control.Status, quiet silence) *cause {
	if !quiet.SSM || !excludes(quiet.Filter) || quiet.last != nil {
		return nil
	}
	return &cause{"it is joined for any source, which routers do not serve in the SSM range", fmt.Sprintf("name its source, as in SOURCE@%v", quiet.Group.Group)}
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

func noQuerier(s control.Status, _ silence) *cause {
	if hasQuerier(s) || s.LastQuery == nil && s.Uptime <= s.QueryInterval {
		return nil
	}
	return &cause{"there is no querier, so a snooping switch forgets the join, or never forwards the group", "turn on a querier in the network, or run with --querier"}
}

func isQuerier(s control.Status) bool { return s.Router != nil && s.Router.Querier }

// hasQuerier is false once the querier has missed two Queries.
func hasQuerier(s control.Status) bool {
	return isQuerier(s) || s.LastQuery != nil && s.LastQuery.Age <= 2*s.QueryInterval+5
}
