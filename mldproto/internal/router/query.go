package router

import (
	"cmp"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// NextQuery returns when Poll is next due, or [sched.Never].
func (r *Router) NextQuery() sched.Time {
	if len(r.probes.ready) > 0 {
		return 0
	}
	return min(r.generalAt, r.probes.timers.Next())
}

// Poll puts the next Query that is due in m, with no source address. It returns
// false when there is none.
func (r *Router) Poll(now sched.Time, mtu wire.MTU, m *wire.Message) bool {
	if r.generalAt <= now {
		maxDelay := r.config.QueryResponseInterval
		if r.startupLeft > 0 {
			maxDelay = cmp.Or(r.config.StartupResponseInterval, maxDelay)
		}
		r.scheduleGeneral(now)
		r.startQuery(m, addr.Unspecified, maxDelay)
		return true
	}
	for len(r.probes.ready) == 0 {
		p, ok := r.probes.timers.Due(now)
		if !ok {
			return false
		}
		r.fire(now, p)
	}

	q := &r.probes.ready[0]
	r.startQuery(m, q.group, r.config.LastListenerQueryInterval)
	n := min(len(q.sources), mtu.QuerySources()) // §5.1.10
	if !r.config.V1 {                            // An MLDv1 router has mapped sources, and can only ask about their group.
		m.Suppress, m.Sources = q.suppress, append(m.Sources, q.sources[:n]...)
	}
	if q.sources = q.sources[n:]; len(q.sources) == 0 {
		r.probes.ready = r.probes.ready[1:]
	}
	return true
}

// scheduleGeneral sets the time of the General Query after this one (§7.1,
// §9.6, §9.7).
func (r *Router) scheduleGeneral(now sched.Time) {
	r.generalAt = now.Add(r.queryInterval)
	if r.startupLeft = max(0, r.startupLeft-1); r.startupLeft > 0 {
		r.generalAt = now.Add(r.config.StartupQueryInterval)
	}
}

func (r *Router) startQuery(m *wire.Message, group addr.Addr, maxDelay time.Duration) {
	if r.config.V1 {
		m.Reset(wire.QueryV1, group)
	} else {
		m.Reset(wire.QueryV2, group)
		// A QQIC of zero would tell the others to use their own interval.
		m.Robustness, m.Interval = r.robustness, max(r.queryInterval, time.Second)
	}
	m.MaxDelay = maxDelay
}
