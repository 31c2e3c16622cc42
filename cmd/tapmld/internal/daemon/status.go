package daemon

import (
	"net/netip"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
)

// Status implements control.Instance.
func (in *instance) Status() control.Status {
	snapshot := in.host.MLD().Snapshot()
	flows, evicted := in.meter.Flows()
	status := control.Status{
		TAP:              in.TAP,
		MAC:              in.device.LinkAddress().String(),
		MTU:              int(in.device.MTU()),
		Addresses:        control.List(in.host.Addresses()),
		Port:             in.Port,
		Compatibility:    snapshot.Version.String(),
		FallbackLeft:     control.InSeconds(snapshot.FallbackLeft),
		LastQuery:        control.NewQuery(snapshot.LastQuery),
		LastDroppedQuery: control.NewQuery(snapshot.LastDroppedQuery),
		Groups:           control.Map(snapshot.Groups, control.NewGroup),
		Sockets:          in.sockets.status(),
		Flows:            control.Map(flows, func(f traffic.Flow) control.Flow { return flowStatus(f, snapshot.Groups) }),
		Counters:         in.counters(evicted),
	}
	if in.router != nil {
		status.Router = control.NewRouter(in.router.Snapshot())
	}
	return status
}

func flowStatus(f traffic.Flow, groups []mldproto.Membership) control.Flow {
	i, joined := slices.BinarySearchFunc(groups, f.Group, func(m mldproto.Membership, g netip.Addr) int { return m.Group.Compare(g) })
	return control.Flow{
		Group:   f.Group,
		Source:  f.Source,
		Packets: f.Packets,
		Bytes:   f.Bytes,
		Idle:    control.InSeconds(f.Idle),
		Wanted:  joined && groups[i].Filter.Admits(f.Source),
	}
}

// droppedPrefix starts the name of the counter for each reason to drop a message.
const droppedPrefix = "dropped_"

func (in *instance) counters(flowsEvicted uint64) map[string]uint64 {
	c, udp := in.host.MLD().Counters(), in.host.Stack().Stats().UDP
	counters := map[string]uint64{
		"queries_received":       c.QueriesReceived,
		"reports_received":       c.ReportsReceived,
		"dones_received":         c.DonesReceived,
		"queries_sent":           c.QueriesSent,
		"reports_sent":           c.ReportsSent,
		"dones_sent":             c.DonesSent,
		"write_errors":           c.WriteErrors,
		"datagrams_filtered":     c.DatagramsFiltered,
		"datagrams_overflowed":   udp.ReceiveBufferErrors.Value(),
		"datagrams_bad_checksum": udp.ChecksumErrors.Value(),
		"datagrams_unknown_port": udp.UnknownPortErrors.Value(),
		"group_limit":            c.GroupLimit,
		"source_limit":           c.SourceLimit,
		"queried_source_limit":   c.QueriedSourceLimit,
		"answer_rate_limit":      c.AnswerRateLimit,
		"backlog_limit":          c.BacklogLimit,
		"flow_limit":             flowsEvicted,
		"router_group_limit":     c.RouterGroupLimit,
		"router_source_limit":    c.RouterSourceLimit,
		"router_tracking_limit":  c.RouterTrackingLimit,
		"router_ignored_records": c.RouterIgnoredRecords,
		"capture_missed":         0,
	}
	if in.capture != nil {
		counters["capture_missed"] = in.capture.Dropped()
	}
	for reason, n := range c.Dropped {
		counters[droppedPrefix+string(reason)] = n
	}
	return counters
}
