package joins

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto"
)

// The default limits. The first two are the library's.
const (
	defaultMaxGroups  = 1 << 18
	defaultMaxSources = 4096
	joinsPerGroup     = 8
)

// LimitError tells of a limit that a change would pass.
type LimitError struct {
	Of   string // "group", "source" or "join"
	text string
}

func (e LimitError) Error() string {
	return fmt.Sprintf("%s; raise the limit with run's --max-%ss", e.text, e.Of)
}

// Rules is what an instance accepts. A change is checked against them as a
// whole, so that the library never refuses the second half of one.
type Rules struct {
	Link  string   // the only zone that an address may have
	Ports []uint16 // for the channels that name none
	MLD   mldproto.Options

	// MaxJoins bounds the total, in which a group counts once for each source on
	// each port. Zero stands for eight times the limit on groups.
	MaxJoins int
}

// PortsOf returns the ports that c is received on.
func (r Rules) PortsOf(c Channel) []uint16 {
	if c.Port != 0 {
		return []uint16{c.Port}
	}
	return r.Ports
}

// CheckChannel refuses a channel that is unacceptable by itself.
func (r Rules) CheckChannel(c Channel) error {
	return cmp.Or(c.Check(), CheckZone(c.Zone, r.Link), r.CheckTotals(uint64(c.Count), 0))
}

// CheckTotals refuses more groups, or more joins, than the limits allow.
func (r Rules) CheckTotals(groups, joins uint64) error {
	switch maxGroups, maxJoins := r.maxGroups(), r.maxJoins(); {
	case groups > maxGroups:
		return LimitError{"group", fmt.Sprintf("an instance joins at most %d groups", maxGroups)}
	case joins > maxJoins:
		return LimitError{"join", fmt.Sprintf("an instance holds at most %d joins in total, where a group counts once for each source and port", maxJoins)}
	}
	return nil
}

func (r Rules) maxGroups() uint64 { return uint64(cmp.Or(r.MLD.Limits.MaxGroups, defaultMaxGroups)) }

func (r Rules) maxJoins() uint64 {
	return cmp.Or(uint64(r.MaxJoins), joinsPerGroup*max(r.maxGroups(), defaultMaxGroups))
}

// CheckWants refuses what a socket may not ask of a group.
func (r Rules) CheckWants(group netip.Addr, wants Wants) error {
	maxSources := cmp.Or(r.MLD.Limits.MaxSources, defaultMaxSources)
	for _, w := range wants {
		if len(w.Filter.Sources) > maxSources {
			return LimitError{"source", fmt.Sprintf("the filter of %v holds at most %d sources", group, maxSources)}
		}
	}
	if r.MLD.StrictSSM && r.LacksSource(group, wants) {
		return fmt.Errorf("%w: with strict SSM, %v can only be joined by source", mldproto.ErrWrongMode, group)
	}
	return nil
}

// LacksSource reports whether wants has an any-source join of a group in the SSM
// range, which routers do not serve (RFC 4604 §3).
func (r Rules) LacksSource(group netip.Addr, wants Wants) bool {
	return r.IsSSM(group) && slices.ContainsFunc(wants, func(w Want) bool { return w.Filter.Mode == mldproto.ModeExclude })
}

// IsSSM reports whether group is in the SSM range, which by default is ff3x::/96.
func (r Rules) IsSSM(group netip.Addr) bool {
	if len(r.MLD.SSMRanges) > 0 {
		return slices.ContainsFunc(r.MLD.SSMRanges, func(p netip.Prefix) bool { return p.Contains(group) })
	}
	n := numberOf(group)
	return n.high&^(0xf<<48) == 0xff30<<48 && n.low>>32 == 0
}
