package host

import (
	"context"
	"iter"
	"log/slog"
	"maps"
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// Status implements control.Instance.
func (in *instance) Status(depth control.Depth) control.Status {
	snapshot, groups := control.Read(in.host.MLD(), depth)
	status := control.NewStatus(snapshot, groups)
	status.TAP, status.Link, status.MAC, status.MTU = in.name, in.endpoint.Status(), in.endpoint.LinkAddress().String(), int(in.endpoint.MTU())
	status.Addresses, status.Counters = control.List(in.host.Addresses()), in.counters()
	if depth == control.Whole {
		status.Flows = in.meter.Flows()
	}
	for i, f := range status.Flows {
		status.Flows[i].Wanted = admits(snapshot.Groups, f)
	}
	in.sockets.describe(&status)
	in.addNames(&status)
	if in.router != nil {
		status.Router = control.NewRouter(control.Read(in.router, depth))
	}
	return status
}

// admits takes groups that are sorted.
func admits(groups []mldproto.Membership, f control.Flow) bool {
	i, joined := slices.BinarySearchFunc(groups, f.Group, func(m mldproto.Membership, g netip.Addr) int { return m.Group.Compare(g) })
	return joined && groups[i].Filter.Admits(f.Source)
}

func (in *instance) counters() map[string]uint64 {
	counters, udp := control.NewCounters(in.host.MLD().Counters()), in.host.Stack().Stats().UDP
	maps.Copy(counters, in.endpoint.NamedCounters())
	maps.Copy(counters, map[string]uint64{
		"datagrams_overflowed":   udp.ReceiveBufferErrors.Value(),
		"datagrams_bad_checksum": udp.ChecksumErrors.Value(),
		"datagrams_unknown_port": udp.UnknownPortErrors.Value(),
		"datagrams_not_rtp":      in.output.notRTP.Load(),
		control.FlowLimit:        in.meter.Evicted(),
	})
	return counters
}

// overflowProblem lasts, as what was lost stays lost.
func (in *instance) overflowProblem() *control.Problem {
	if in.host.Stack().Stats().UDP.ReceiveBufferErrors.Value() == 0 {
		return nil
	}
	return &control.Problem{
		Kind: "overflow",
		Text: "datagrams have been lost because they came faster than the output took them",
		Hint: "speed up its reader or its disk; datagrams_overflowed counts the loss",
	}
}

// Events implements control.Instance.
func (in *instance) Events(ctx context.Context) iter.Seq[control.Event] {
	return control.Drain(in.host.MLD().Events(ctx), control.NewEvent)
}

// Summary implements service.Instance.
func (in *instance) Summary() []slog.Attr {
	link := slog.String(in.endpoint.Status().Kind, in.name)
	if t := in.endpoint.Status().Tunnel; t != nil {
		link = slog.Group("", "hub", t.Hub.String(), "local", t.Local.String())
	}
	return []slog.Attr{
		link,
		slog.String("mac", in.endpoint.LinkAddress().String()),
		slog.Any("addresses", in.host.Addresses()),
	}
}
