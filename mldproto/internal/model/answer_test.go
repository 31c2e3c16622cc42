package model

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// owed is one possibility of what a listener has pending for a group. The rules
// of RFC 3810 §6.2 turn on random delays that the link cannot see, so the model
// keeps every possibility, and fails when the messages have ruled all of them out.
type owed struct {
	general  timer // the group's part in the answer to a General Query
	again    timer // its part in a further answer, which may or may not come
	specific timer // the Multicast Address Timer
	sources  set   // recorded for the specific answer; none means the whole state

	// leads is set if the specific answer escaped rule 1, and so must come first.
	leads bool
}

// timer is a timer of which only the bounds are known.
type timer struct {
	running            bool
	earliest, deadline instant
}

// sooner returns t after a Query whose answer is due by deadline.
func (t timer) sooner(now, deadline instant) timer {
	if t.running {
		return timer{true, min(t.earliest, deadline), min(t.deadline, deadline)}
	}
	// Only a delay of zero allows an answer at once (RFC 3810 §6.2, §6.3).
	return timer{true, min(now+1, deadline), deadline}
}

func (t timer) mayFire(now instant) bool { return t.running && t.earliest <= now }
func (t timer) missed(now instant) bool  { return t.running && t.deadline < now }

// generalQuery is what is known of the answer to General Queries as a whole.
type generalQuery struct {
	until  instant // the last deadline
	begun  bool    // a Current State Record has gone out since it became pending
	twice  bool    // a Query came after that
	spread bool    // it may take several packets, so rule 1 has no one time to go by
}

func (o owed) equal(p owed) bool {
	return o.general == p.general && o.again == p.again && o.specific == p.specific &&
		o.leads == p.leads && maps.Equal(o.sources, p.sources)
}

func (o owed) withoutSpecific() owed { return owed{general: o.general, again: o.again} }

// currentState returns the record for a whole group, or for the queried sources
// if there are any (RFC 3810 §6.3), and whether there is one to send.
func currentState(f filter, queried set) (record, bool) {
	switch {
	case len(queried) > 0:
		wanted := queried.where(f.admits)
		return record{kind: isIn, sources: wanted}, len(wanted) > 0
	case f.exclude:
		return record{kind: isEx, sources: f.sources}, true
	default:
		return record{kind: isIn, sources: f.sources}, f.listening()
	}
}

// revise replaces each possibility for group by those that follow from it, and
// tells whether any are left.
func (l *listener) revise(group netip.Addr, follow func(owed) []owed) bool {
	before := l.answers[group]
	if before == nil {
		before = []owed{{}}
	}
	var after []owed
	for _, o := range before {
		for _, p := range follow(o) {
			if !slices.ContainsFunc(after, p.equal) {
				after = append(after, p)
			}
		}
	}
	l.answers[group] = after
	if len(after) == 1 && after[0].equal(owed{}) {
		delete(l.answers, group)
	}
	return len(after) > 0
}

// awaited tells whether some group is sure to be owed a general answer.
func (l *listener) awaited() bool {
	for _, possible := range l.answers {
		if !slices.ContainsFunc(possible, func(o owed) bool { return !o.general.running }) {
			return true
		}
	}
	return false
}

// oweGeneralAnswer applies rules 1 and 2, which together keep the sooner answer.
// One that is already under way may be followed by another.
func (l *listener) oweGeneralAnswer(deadline instant) {
	underWay := l.general.begun && l.general.until > l.now
	spread := l.general.spread && l.general.until > l.now || !l.surelyOnePacket()
	l.general = generalQuery{until: max(l.general.until, deadline), begun: underWay, twice: underWay, spread: spread}
	for _, group := range l.reported() {
		l.revise(group, func(o owed) []owed {
			if underWay && (o.general.running || o.again.running) {
				o.again = timer{true, l.now, l.general.until}
			}
			o.general = o.general.sooner(l.now, deadline)
			o.leads = false
			return []owed{o}
		})
	}
}

// oweSpecificAnswer applies rules 1, 3, 4 and 5.
func (l *listener) oweSpecificAnswer(group netip.Addr, queried set, deadline instant) {
	_, concernsUs := currentState(l.state[group], queried)
	l.revise(group, func(o owed) []owed {
		var possible []owed
		if !concernsUs {
			possible = append(possible, o)
		}
		if o.general.running { // rule 1
			covered := o
			covered.general = o.general.sooner(l.now, deadline)
			possible = append(possible, covered)
		}
		if o.again.running { // rule 1
			covered := o
			covered.general, covered.again = o.again.sooner(l.now, deadline), timer{}
			if !o.general.running {
				possible = append(possible, covered)
			}
		}
		switch {
		case !o.specific.running: // rule 3
			o.sources = queried
			o.leads = o.general.running && !l.general.begun && !l.general.spread
		case len(queried) == 0 || len(o.sources) == 0: // rule 4
			o.sources = nil
			l.seen["answer widened"]++
		default: // rule 5
			o.sources = o.sources.plus(queried)
			l.seen["queried sources merged"]++
		}
		if len(o.sources) > l.options.Limits.MaxQueriedSources {
			o.sources = nil
		}
		o.specific = o.specific.sooner(l.now, deadline)
		return append(possible, o)
	})
}

// reviseAnswers follows a change of interface state.
func (l *listener) reviseAnswers(group netip.Addr, from, to filter) {
	switch {
	case !to.listening():
		delete(l.answers, group)
	case !from.listening() && l.general.until > l.now:
		// A general answer tells the state at the time it is sent (RFC 3810 §6.3).
		pending := timer{true, l.now, l.general.until}
		switch {
		case !l.general.begun && l.awaited():
			l.answers[group] = []owed{{general: pending}}
		case l.general.twice:
			l.answers[group] = []owed{{}, {general: pending, again: pending}}
		default:
			l.answers[group] = []owed{{}, {general: pending}}
		}
	}
}

func (l *listener) observeAnswers(group netip.Addr, got []record) error {
	before := l.answers[group]
	if !l.revise(group, func(o owed) []owed { return l.explain(o, l.state[group], got) }) {
		return fmt.Errorf("sent %v in state %v at MTU %d, but what is owed is one of %+v (RFC 3810 §6.2, §6.3)",
			got, l.state[group], l.mtu, before)
	}
	l.general.begun = true
	return nil
}

// explain returns what can be left of o if its timers sent exactly got.
func (l *listener) explain(o owed, f filter, got []record) []owed {
	if len(got) == 0 {
		return []owed{o}
	}
	var possible []owed
	fire := func(t timer, queried set, left owed) {
		if want, ok := currentState(f, queried); ok && t.mayFire(l.now) {
			if rest, ok := l.take(got, want); ok {
				possible = append(possible, l.explain(left, f, rest)...)
			}
		}
	}
	fire(o.specific, o.sources, o.withoutSpecific())

	left := o
	if o.general.running {
		left.general = timer{}
		if o.leads && l.surelyOnePacket() {
			left.specific.deadline = l.now
		}
		fire(o.general, nil, left)
	} else {
		left.again = timer{}
		fire(o.again, nil, left)
	}
	return possible
}

func (l *listener) missedAnswers(t instant) error {
	for _, group := range sortedKeys(l.answers) {
		before := l.answers[group]
		ok := l.revise(group, func(o owed) []owed {
			if o.again.missed(t) {
				o.again = timer{}
			}
			var possible []owed
			// A timer with nothing to say may have fired unseen.
			if _, speaks := currentState(l.state[group], o.sources); !speaks && o.specific.earliest < t {
				possible = append(possible, o.withoutSpecific())
			}
			return slices.DeleteFunc(append(possible, o), func(o owed) bool {
				return o.general.missed(t) || o.specific.missed(t)
			})
		})
		if !ok {
			return fmt.Errorf("no answer for %v in time; what is owed is one of %+v (RFC 3810 §6.2)", group, before)
		}
	}
	return nil
}
