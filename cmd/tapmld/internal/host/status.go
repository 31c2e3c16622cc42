package host

import (
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
)

// reporter gathers the status from the instance's parts.
type reporter struct {
	node    *node
	sockets *sockets
	output  *output
}

// Status implements control.Instance.
func (r reporter) Status(depth control.Depth) control.Status {
	n := r.node
	snapshot, groups := control.Read(n.host.MLD(), depth)
	status := control.NewStatus(snapshot, groups)
	status.TAP, status.Link, status.MAC, status.MTU = n.name, n.link.Status(), n.link.LinkAddress().String(), int(n.link.MTU())
	status.Addresses, status.Counters = control.List(n.host.Addresses()), r.counters()
	if depth == control.Whole {
		status.Flows = control.Map(n.meter.Flows(), func(f traffic.Flow) control.Flow { return flowStatus(f, snapshot.Groups) })
	}
	r.sockets.describe(&status)
	if n.router != nil {
		status.Router = control.NewRouter(control.Read(n.router, depth))
	}
	return status
}

func flowStatus(f traffic.Flow, groups []mldproto.Membership) control.Flow {
	i, joined := slices.BinarySearchFunc(groups, f.Group, func(m mldproto.Membership, g netip.Addr) int { return m.Group.Compare(g) })
	return control.Flow{
		Group:      f.Group,
		Source:     f.Source,
		Port:       f.Port,
		Packets:    f.Packets,
		Bytes:      f.Bytes,
		Idle:       control.InSeconds(f.Idle),
		Wanted:     joined && groups[i].Filter.Admits(f.Source),
		PacketRate: math.Round(10*f.PacketRate) / 10,
		BitRate:    math.Round(8 * f.ByteRate),
		RTP:        (*control.RTP)(f.RTP),
	}
}

func (r reporter) counters() map[string]uint64 {
	counters, udp := control.NewCounters(r.node.host.MLD().Counters()), r.node.host.Stack().Stats().UDP
	maps.Copy(counters, r.node.link.NamedCounters())
	maps.Copy(counters, map[string]uint64{
		"datagrams_overflowed":   udp.ReceiveBufferErrors.Value(),
		"datagrams_bad_checksum": udp.ChecksumErrors.Value(),
		"datagrams_unknown_port": udp.UnknownPortErrors.Value(),
		"datagrams_not_rtp":      r.output.notRTP.Load(),
		"flow_limit":             r.node.meter.Evicted(),
	})
	return counters
}

// overflowProblem lasts, as what was lost stays lost.
func (r reporter) overflowProblem() *control.Problem {
	if r.node.host.Stack().Stats().UDP.ReceiveBufferErrors.Value() == 0 {
		return nil
	}
	return &control.Problem{
		Kind: "overflow",
		Text: "datagrams have been lost because they came faster than the output took them",
		Hint: "speed up its reader or its disk; datagrams_overflowed counts the loss",
	}
}
