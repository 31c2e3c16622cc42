package control

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"

	"github.com/tapmld/tapmld/mldproto"
)

// NewFilter converts f.
func NewFilter(f mldproto.Filter) Filter { return Filter{f.Mode.String(), List(f.Sources)} }

// Parse converts f back.
func (f Filter) Parse() (mldproto.Filter, error) {
	for _, mode := range []mldproto.Mode{mldproto.ModeInclude, mldproto.ModeExclude} {
		if f.Mode == mode.String() {
			return mldproto.Filter{Mode: mode, Sources: f.Sources}, nil
		}
	}
	return mldproto.Filter{}, fmt.Errorf(`mode %.20q is neither "include" nor "exclude"`, f.Mode)
}

// NewGroup converts m.
func NewGroup(m mldproto.Membership) Group { return Group{m.Group, NewFilter(m.Filter)} }

func newQuery(q *mldproto.QueryInfo) *Query {
	if q == nil {
		return nil
	}
	return &Query{q.Source, q.Version.String(), InSeconds(q.Age), string(q.Reason)}
}

// Depth is how much a status tells.
type Depth bool

// The depths. Totals cost the same whatever is joined.
const (
	Whole  Depth = true
	Totals Depth = false // no list of groups or flows
)

// Snapshotter is a listener or a router.
type Snapshotter[S any] interface {
	Snapshot() S
	Summary() (S, int)
}

// Read returns a state to some depth, and how many groups it has.
func Read[S any](from Snapshotter[S], depth Depth) (state S, groups int) {
	if state, groups = from.Summary(); depth == Whole {
		state = from.Snapshot()
	}
	return state, groups
}

// NewStatus returns what a listener's state says of its host.
func NewStatus(s mldproto.Snapshot, groups int) Status {
	return Status{
		GroupCount:       groups,
		Compatibility:    s.Version.String(),
		FallbackLeft:     InSeconds(s.FallbackLeft),
		QueryInterval:    InSeconds(s.QueryInterval),
		LastQuery:        newQuery(s.LastQuery),
		LastDroppedQuery: newQuery(s.LastDroppedQuery),
		Groups:           Map(s.Groups, func(m mldproto.Membership) Joined { return Joined{Group: NewGroup(m), Ports: []uint16{}} }),
	}
}

// DroppedPrefix starts the name of the counter for each reason to drop a message.
const DroppedPrefix = "dropped_"

// NewCounters names the counters of MLD on a link.
func NewCounters(c mldproto.Counters) map[string]uint64 {
	counters := map[string]uint64{
		"queries_received":       c.QueriesReceived,
		"reports_received":       c.ReportsReceived,
		"dones_received":         c.DonesReceived,
		"queries_sent":           c.QueriesSent,
		"reports_sent":           c.ReportsSent,
		"dones_sent":             c.DonesSent,
		"write_errors":           c.WriteErrors,
		"datagrams_filtered":     c.DatagramsFiltered,
		"group_limit":            c.GroupLimit,
		"source_limit":           c.SourceLimit,
		"queried_source_limit":   c.QueriedSourceLimit,
		"answer_rate_limit":      c.AnswerRateLimit,
		"backlog_limit":          c.BacklogLimit,
		"router_group_limit":     c.RouterGroupLimit,
		"router_source_limit":    c.RouterSourceLimit,
		"router_tracking_limit":  c.RouterTrackingLimit,
		"router_memory_limit":    c.RouterMemoryLimit,
		"router_ignored_records": c.RouterIgnoredRecords,
		"router_ignored_sources": c.RouterIgnoredSources,
		"datagrams_out_of_scope": c.DatagramsOutOfScope,
	}
	for reason, n := range c.Dropped {
		counters[DroppedPrefix+string(reason)] = n
	}
	return counters
}

// NewRouter converts s.
func NewRouter(s mldproto.RouterSnapshot, groups int) *Router {
	return &Router{
		GroupCount:     groups,
		Querier:        s.Role == mldproto.RoleQuerier,
		Role:           string(s.Role),
		QuerierAddress: optional(s.Querier),
		Robustness:     s.Robustness,
		QueryInterval:  InSeconds(s.QueryInterval),
		Groups:         Map(s.Groups, newRouterGroup),
	}
}

func newRouterGroup(g mldproto.RouterGroup) RouterGroup {
	return RouterGroup{
		Group:         Group{g.Group, NewFilter(g.Filter)},
		Left:          InSeconds(g.TimeLeft),
		Compatibility: g.Version.String(),
		LastReporter:  g.LastReporter,
		Timers:        Map(g.Timers, func(t mldproto.SourceTimer) SourceTimer { return SourceTimer{t.Source, InSeconds(t.TimeLeft)} }),
		Hosts:         Map(g.Hosts, func(h mldproto.HostFilter) Host { return Host{h.Host, NewFilter(h.Filter)} }),
	}
}

// NewEvent converts ev.
func NewEvent(ev mldproto.Event) Event {
	out := Event{
		Time:    ev.Time,
		Kind:    string(ev.Kind),
		Text:    ev.String(),
		Missed:  ev.Missed,
		Reason:  cmp.Or(string(ev.Reason), string(ev.Refused)),
		Role:    string(ev.Role),
		Address: optional(ev.Address),
	}
	if ev.Version != 0 {
		out.Version = ev.Version.String()
	}
	if ev.Membership.Group.IsValid() {
		group := NewGroup(ev.Membership)
		out.Group = &group
	}
	if m := ev.Message; m.Type != "" {
		out.Message = &Message{
			Type:          string(m.Type),
			Version:       m.Version.String(),
			Source:        m.Source,
			Destination:   m.Destination,
			Group:         optional(m.Group),
			MaxDelay:      InSeconds(m.MaxResponseDelay),
			Suppress:      m.Suppress,
			Robustness:    m.Robustness,
			QueryInterval: InSeconds(m.QueryInterval),
			Sources:       List(m.Sources),
			Records:       Map(m.Records, func(r mldproto.Record) Record { return Record{r.Type.String(), r.Group, List(r.Sources)} }),
		}
	}
	return out
}

func optional(a netip.Addr) *netip.Addr {
	if !a.IsValid() {
		return nil
	}
	return &a
}

// List returns list in a form that is never null in JSON.
func List[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}

// Map converts each element, into a list that is never null in JSON.
func Map[From, To any](list []From, convert func(From) To) []To {
	out := make([]To, len(list))
	for i, element := range list {
		out[i] = convert(element)
	}
	return out
}

// Drain yields each value from a channel, converted, until the channel is closed.
func Drain[From, To any](values <-chan From, convert func(From) To) iter.Seq[To] {
	return func(yield func(To) bool) {
		for value := range values {
			if !yield(convert(value)) {
				return
			}
		}
	}
}
