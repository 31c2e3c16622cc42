package control

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/mldproto"
)

// Compare gives the order of a status's flows.
func (f Flow) Compare(other Flow) int {
	return cmp.Or(f.Group.Compare(other.Group), f.Source.Compare(other.Source), cmp.Compare(f.Port, other.Port))
}

// FlowsByGroup cuts sorted flows into those of each group. It copies none.
func FlowsByGroup(flows []Flow) map[netip.Addr][]Flow {
	byGroup, start := map[netip.Addr][]Flow{}, 0
	for i, f := range flows {
		if f.Group != flows[start].Group {
			start = i
		}
		byGroup[f.Group] = flows[start : i+1]
	}
	return byGroup
}

// Admits reports whether f, whose sources are sorted, lets source through.
func (f Filter) Admits(source netip.Addr) bool {
	_, listed := slices.BinarySearchFunc(f.Sources, source, netip.Addr.Compare)
	return listed == (f.Mode == mldproto.ModeInclude.String())
}
