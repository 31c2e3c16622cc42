package model

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/tapmld/tapmld/mldproto"
)

// v1Group is a group's state in MLDv1 mode (RFC 2710 §5).
type v1Group struct {
	first      timer // the unsolicited Report, which may wait for the merge window to end
	report     timer // running for a Delaying Listener
	repeats    int   // of the unsolicited Report, still to send
	suppressed bool  // the inverse of the RFC's flag
	unheard    bool  // joined, and not yet reported
}

// done is a Done that is owed. It is not required if the link never heard of the
// join.
type done struct {
	deadline instant
	required bool
}

// within starts t, or resets it if it might fire after deadline.
func (t timer) within(deadline instant) timer {
	if t.running {
		deadline = min(deadline, t.deadline)
	}
	return timer{running: true, deadline: deadline}
}

func (l *listener) v1Group(group netip.Addr) *v1Group {
	if l.v1Groups[group] == nil {
		l.v1Groups[group] = &v1Group{}
	}
	return l.v1Groups[group]
}

func (l *listener) v1Announce(group netip.Addr) {
	l.v1Group(group).first = timer{true, l.now, l.promptly()}
}

func (l *listener) v1Start(group netip.Addr) {
	l.v1Announce(group)
	l.v1Group(group).unheard = !l.dones[group].required
	delete(l.dones, group)
}

func (l *listener) v1Stop(group netip.Addr) {
	if g := l.v1Group(group); g.suppressed && !l.options.AlwaysSendDone {
		l.lastChangeReport = l.promptly() // a silent leave opens a merge window too
		l.seen["Done left out"]++
	} else {
		l.dones[group] = done{deadline: l.promptly(), required: !g.unheard}
	}
	delete(l.v1Groups, group)
}

// v1Held tells whether an unsolicited Report waits for the merge window to end.
func (l *listener) v1Held() bool {
	for _, g := range l.v1Groups {
		if g.first.running {
			return true
		}
	}
	return false
}

// v1Query reads any Query as an MLDv1 one: a linear delay, and no sources.
func (l *listener) v1Query(q query) {
	deadline := l.now + time.Duration(q.code)*time.Millisecond
	for _, group := range l.reported() {
		if q.general() || q.group == group {
			g := l.v1Group(group)
			g.report = g.report.within(deadline)
		}
	}
}

// v1Report takes another node's MLDv1 Report.
func (l *listener) v1Report(group netip.Addr) {
	if g := l.v1Groups[group]; l.version() == mldproto.MLDv1 && g != nil && g.report.running {
		*g = v1Group{suppressed: true}
		l.seen["Report suppressed"]++
	}
}

func (l *listener) observeV1(m message) error {
	if m.kind == typeDone {
		if _, ok := l.dones[m.group]; !ok {
			return fmt.Errorf("sent %v, which is not owed (RFC 2710 §5)", m)
		}
		delete(l.dones, m.group)
		l.lastChangeReport = max(l.lastChangeReport, l.now)
		l.seen["Done"]++
		return nil
	}
	g := l.v1Group(m.group)
	switch {
	case g.first.running:
		*g = v1Group{report: g.report, repeats: l.robustness()}
		l.lastChangeReport = max(l.lastChangeReport, l.now)
	case g.report.mayFire(l.now):
		*g = v1Group{repeats: g.repeats}
	default:
		return fmt.Errorf("sent %v, which is not owed (RFC 2710 §5)", m)
	}
	if g.repeats = max(g.repeats-1, 0); g.repeats > 0 {
		g.report = g.report.within(l.now + l.unsolicitedReportInterval())
	}
	l.seen["MLDv1 Report"]++
	return nil
}

func (l *listener) missedV1(t instant) error {
	for _, group := range sortedKeys(l.dones) {
		if d := l.dones[group]; d.deadline < t {
			if d.required {
				return fmt.Errorf("no Done for %v by %v (RFC 2710 §5)", group, d.deadline)
			}
			delete(l.dones, group)
		}
	}
	for _, group := range sortedKeys(l.v1Groups) {
		if g := l.v1Groups[group]; g.first.missed(t) || g.report.missed(t) {
			return fmt.Errorf("no MLDv1 Report for %v in time; owed: %+v (RFC 2710 §5)", group, *g)
		}
	}
	return nil
}
