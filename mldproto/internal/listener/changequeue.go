package listener

import (
	"slices"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// coalesceWindow is how long changes gather after a State Change Report, so
// that a burst of joins shares packets. A change on a quiet link does not wait.
const coalesceWindow = time.Millisecond

// change is the retransmission state of one group (§6.1).
type change struct {
	group     addr.Addr
	sources   *addr.Map[uint8] // Source Retransmission Counters
	modeCount uint8            // Filter Mode Retransmission Counter
	isDue     bool             // in changes.due
	isRepeat  bool             // in changes.repeat
}

func (c *change) finished() bool { return c.modeCount == 0 && c.sources.Len() == 0 }

// changes is the State Change Reports still to send. Each group has its own
// counters, but all share one Retransmission Timer, and so share packets.
type changes struct {
	byGroup addr.Map[*change]
	sources int // Source Retransmission Counters in all groups

	due        []*change // to send at dueAt, oldest first
	dueAt      sched.Time
	quietUntil sched.Time

	repeat   []*change // to send again at repeatAt
	repeatAt sched.Time
}

func (q *changes) get(group addr.Addr) *change {
	c, added := q.byGroup.Put(group)
	if added {
		*c = &change{group: group}
	}
	return *c
}

// discard ends c. The queues skip what they still hold of it.
func (q *changes) discard(c *change) {
	q.sources -= c.sources.Len()
	c.modeCount, c.sources = 0, nil
	q.byGroup.Delete(c.group)
	if len(q.due) > 2*q.byGroup.Len() {
		q.due = slices.DeleteFunc(q.due, (*change).finished)
	}
	if q.byGroup.Len() == 0 {
		*q = changes{quietUntil: q.quietUntil, repeatAt: sched.Never}
	}
}

func (q *changes) makeDue(c *change, at sched.Time) {
	if len(q.due) == 0 || at < q.dueAt {
		q.dueAt = at
	}
	if !c.isDue {
		c.isDue = true
		q.due = append(q.due, c)
	}
}

// pop returns the change that has been due longest, or nil.
func (q *changes) pop() *change {
	for len(q.due) > 0 {
		c := q.due[0]
		q.due[0], q.due = nil, q.due[1:]
		if c.isDue = false; !c.finished() {
			return c
		}
	}
	return nil
}

// requeue makes the retransmissions due, if their timer has expired.
func (q *changes) requeue(now sched.Time) {
	if q.repeatAt > now {
		return
	}
	for _, c := range q.repeat {
		if c.isRepeat = false; !c.finished() {
			q.makeDue(c, q.repeatAt)
		}
	}
	q.repeat, q.repeatAt = nil, sched.Never
}

// sent notes that a Report has left. What is still due goes on without a pause.
func (q *changes) sent(now sched.Time) { q.dueAt, q.quietUntil = now, now.Add(coalesceWindow) }

func (q *changes) deadline() sched.Time {
	if len(q.due) == 0 {
		return sched.Never
	}
	return q.dueAt
}
