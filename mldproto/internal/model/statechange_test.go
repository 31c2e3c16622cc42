package model

import (
	"fmt"
	"net/netip"
	"time"
)

// mergeWindow is how long after one State Change Report the next may be held.
const mergeWindow = time.Millisecond

// change is a group's retransmission state (RFC 3810 §6.1).
type change struct {
	modeLeft    int
	sourcesLeft map[netip.Addr]int

	unsent   bool    // the last change has not been reported at all
	earliest instant // of the next Report
	deadline instant
}

// promptly returns the deadline of a message that is due at once.
func (l *listener) promptly() instant { return max(l.now, l.lastChangeReport+mergeWindow) }

func (l *listener) oweChange(group netip.Addr, from, to filter) {
	c := l.changes[group]
	if c == nil {
		c = &change{sourcesLeft: map[netip.Addr]int{}}
		l.changes[group] = c
	} else {
		l.seen["merged change"]++
	}
	if from.exclude != to.exclude {
		// This ends the retransmission of earlier changes. Their counters would
		// outlast the new one only if a Query has lowered Robustness since.
		c.modeLeft = l.robustness()
		clear(c.sourcesLeft)
	} else {
		for source := range from.sources.minus(to.sources).plus(to.sources.minus(from.sources)) {
			c.sourcesLeft[source] = l.robustness()
		}
	}
	c.unsent, c.earliest, c.deadline = true, l.now, l.promptly()
}

// next returns the records of the group's next State Change Report, and counts
// that Report as sent.
func (c *change) next(f filter) []record {
	listed := setOf(sortedKeys(c.sourcesLeft)...)
	for source := range listed {
		if c.sourcesLeft[source]--; c.sourcesLeft[source] == 0 {
			delete(c.sourcesLeft, source)
		}
	}
	if c.modeLeft > 0 {
		c.modeLeft--
		if f.exclude {
			return []record{{kind: toEx, sources: f.sources}}
		}
		return []record{{kind: toIn, sources: f.sources}}
	}
	var records []record
	allowed := listed.where(f.admits)
	if len(allowed) > 0 {
		records = append(records, record{kind: allow, sources: allowed})
	}
	if blocked := listed.minus(allowed); len(blocked) > 0 {
		records = append(records, record{kind: block, sources: blocked})
	}
	return records
}

func (l *listener) observeChanges(group netip.Addr, got []record) error {
	for len(got) > 0 {
		c := l.changes[group]
		if c == nil {
			return fmt.Errorf("sent %v, but no change is owed (RFC 3810 §6.1)", got)
		}
		if l.up && l.now < c.earliest {
			return fmt.Errorf("sent %v again with no interval (RFC 3810 §6.1)", got)
		}
		for _, want := range c.next(l.state[group]) {
			want.group = group
			rest, ok := l.take(got, want)
			if !ok {
				return fmt.Errorf("sent %v, want %v at MTU %d (RFC 3810 §6.1, §5.2.15)", got, want, l.mtu)
			}
			got = rest
		}
		l.lastChangeReport = l.now
		c.unsent, c.earliest, c.deadline = false, l.now+1, l.now+l.unsolicitedReportInterval()
		if c.modeLeft == 0 && len(c.sourcesLeft) == 0 {
			delete(l.changes, group)
		}
	}
	return nil
}

func (l *listener) missedChanges(t instant) error {
	for _, group := range sortedKeys(l.changes) {
		if c := l.changes[group]; c.deadline < t {
			return fmt.Errorf("no State Change Report for %v by %v (RFC 3810 §6.1)", group, c.deadline)
		}
	}
	return nil
}

// leaveUnsent tells whether the link has yet to hear of the last change to group.
func (l *listener) leaveUnsent(group netip.Addr) bool {
	c := l.changes[group]
	return c != nil && c.unsent || l.dones[group].required
}
