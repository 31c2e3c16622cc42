package listener

import (
	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Changed takes note of a change in the table (§6.1).
func (l *Listener) Changed(now sched.Time, c filter.Change) {
	if l.phase != running || c.None() || !c.Group.IsReportable() {
		return
	}
	l.expireOlderQuerier(now)
	if c.Left {
		l.cancelResponse(c.Group)
		if groups, _ := l.table.Size(); groups == 0 {
			l.cancelResponses()
		}
	}
	if !l.IsV1() || c.Joined || c.Left {
		l.merge(now, c)
	}
}

// Announce reports every group as if it had just been joined.
func (l *Listener) Announce(now sched.Time) {
	if l.phase != running {
		return
	}
	l.expireOlderQuerier(now)
	for group := range l.table.Groups() {
		if group.IsReportable() {
			f := l.state(group)
			l.merge(now, filter.Change{Group: group, ModeChanged: f.Mode == filter.Exclude, Sources: f.Sources})
		}
	}
}

// Hurry makes the changes that are gathering due at once.
func (l *Listener) Hurry(now sched.Time) { l.changes.dueAt = min(l.changes.dueAt, now) }

// HasUnsent reports whether a change has yet to be sent for the first time, or
// while withdrawing, for the last.
func (l *Listener) HasUnsent() bool {
	return len(l.changes.due) > 0 || !l.packer.Empty() || l.phase == withdrawing && l.changes.byGroup.Len() > 0
}

// merge folds a change into what is pending for its group, and makes the
// result due.
func (l *Listener) merge(now sched.Time, diff filter.Change) {
	c := l.changes.get(diff.Group)

	// On a link that takes nothing, groups and sources that come and go would
	// pile up here without end. Past the limit, routers are left to time a group
	// out, and a list of sources gives way to the group's whole state.
	groups, sources := l.table.Size()
	if diff.Left && l.changes.byGroup.Len() > groups+l.config.MaxBacklog {
		l.Stats.BacklogLimit++
		l.changes.discard(c)
		delete(l.v1.suppressed, c.group)
		return
	}
	overflow := l.changes.sources+len(diff.Sources) > sources+l.config.MaxBacklog
	if overflow {
		l.Stats.BacklogLimit++
	}

	l.changes.sources -= c.sources.Len()
	if diff.ModeChanged || overflow || l.IsV1() {
		// The next Robustness Reports carry the whole state, and by then every
		// source counter would have run out.
		c.modeCount, c.sources = uint8(l.robustness), nil
	} else {
		if c.sources == nil {
			c.sources = new(addr.Map[uint8])
		}
		for _, source := range diff.Sources {
			count, _ := c.sources.Put(source)
			*count = uint8(l.robustness)
		}
	}
	l.changes.sources += c.sources.Len()
	l.changes.makeDue(c, max(now, l.changes.quietUntil))
}

// addStateChange builds the next due group's State Change Report (§6.1).
func (l *Listener) addStateChange(now sched.Time) bool {
	c := l.changes.pop()
	if c == nil {
		return false
	}
	if c.modeCount > 0 {
		f := l.state(c.group)
		l.packer.Add([...]wire.RecordType{wire.ToInclude, wire.ToExclude}[f.Mode], c.group, f.Sources)
		c.modeCount--
	} else {
		if allow := pick(l, c.group, c.sources, true); len(allow) > 0 {
			l.packer.Add(wire.Allow, c.group, allow)
		}
		if block := pick(l, c.group, c.sources, false); len(block) > 0 {
			l.packer.Add(wire.Block, c.group, block)
		}
	}

	// Every Report counts for every source, as a Filter Mode Change Record tells
	// the state of them all.
	l.changes.sources -= c.sources.Len()
	c.sources.DeleteFunc(func(_ addr.Addr, count *uint8) bool {
		*count--
		return *count == 0
	})
	l.changes.sources += c.sources.Len()

	if c.finished() {
		l.changes.discard(c)
	} else {
		l.scheduleRepeat(now, c)
	}
	return true
}

func (l *Listener) scheduleRepeat(now sched.Time, c *change) {
	q := &l.changes
	if !c.isRepeat {
		c.isRepeat = true
		q.repeat = append(q.repeat, c)
	}
	if l.phase == withdrawing {
		q.repeatAt = now
	} else if q.repeatAt == sched.Never {
		q.repeatAt = now.Add(l.randomDelay(l.config.ReportIntervalV2))
	}
}
