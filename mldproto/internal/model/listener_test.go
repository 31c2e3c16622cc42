package model

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/tapmld/tapmld/mldproto"
)

// instant is a time on the fake clock, counted from its start.
type instant = time.Duration

const never instant = math.MaxInt64

var (
	allNodes     = netip.MustParseAddr("ff02::1")
	allRouters   = netip.MustParseAddr("ff02::2")
	allV2Routers = netip.MustParseAddr("ff02::16")
)

// reportable tells whether MLD ever speaks of group (RFC 3810 §6).
func reportable(group netip.Addr) bool {
	return group != allNodes && group.As16()[1]&0xf > 1
}

// listener is the model of one NIC. It is told of every input and shown every
// message that the product sends, and returns an error when they do not agree.
type listener struct {
	options mldproto.Options
	seen    tally

	now     instant
	up      bool
	mtu     int
	address netip.Addr            // link-local, or ::
	state   map[netip.Addr]filter // interface state, kept while the NIC is down
	listed  map[netip.Addr]int    // the length of all socket lists together

	qrv     int           // of the last MLDv2 Query
	qqi     time.Duration // likewise
	v1Until instant       // the Older Version Querier Present timer, or zero

	changes          map[netip.Addr]*change
	lastChangeReport instant
	answers          map[netip.Addr][]owed
	general          generalQuery
	v1Groups         map[netip.Addr]*v1Group
	dones            map[netip.Addr]done
}

func newListener(options mldproto.Options, mtu int, seen tally) *listener {
	l := &listener{
		options: options, seen: seen, up: true, mtu: mtu,
		address:          netip.IPv6Unspecified(),
		state:            map[netip.Addr]filter{allNodes: anySource},
		listed:           map[netip.Addr]int{},
		lastChangeReport: -mergeWindow,
	}
	l.cancelAll()
	return l
}

func (l *listener) cancelAll() {
	l.changes = map[netip.Addr]*change{}
	l.answers = map[netip.Addr][]owed{}
	l.general = generalQuery{}
	l.v1Groups = map[netip.Addr]*v1Group{}
	l.dones = map[netip.Addr]done{}
}

func (l *listener) robustness() int { return cmp.Or(l.qrv, l.options.Robustness, 2) }

func (l *listener) queryInterval() time.Duration {
	return cmp.Or(l.qqi, l.options.QueryInterval, 125*time.Second)
}

func (l *listener) version() mldproto.Version {
	if l.v1Until != 0 {
		return mldproto.MLDv1
	}
	return cmp.Or(l.options.Version, mldproto.MLDv2)
}

func (l *listener) unsolicitedReportInterval() time.Duration {
	if l.version() == mldproto.MLDv1 {
		return cmp.Or(l.options.UnsolicitedReportInterval, 10*time.Second)
	}
	return cmp.Or(l.options.UnsolicitedReportInterval, time.Second)
}

// reported returns the groups that have state and that MLD speaks of.
func (l *listener) reported() []netip.Addr {
	return setOf(sortedKeys(l.state)...).where(reportable).sorted()
}

// listen sets the interface state of group from the filters of all sockets.
func (l *listener) listen(group netip.Addr, filters []filter) {
	old, f := l.state[group], combine(filters)
	l.listed[group] = 0
	for _, one := range filters {
		l.listed[group] += len(one.sources)
	}
	if l.up && !old.equal(f) && reportable(group) {
		l.changed(group, old, f)
	}
	if f.listening() {
		l.state[group] = f
	} else {
		delete(l.state, group)
	}
}

func (l *listener) changed(group netip.Addr, from, to filter) {
	switch {
	case l.version() == mldproto.MLDv2:
		l.oweChange(group, from, to)
		l.reviseAnswers(group, from, to)
	case !from.listening():
		l.v1Start(group)
	case !to.listening():
		l.v1Stop(group)
	}
}

// announce owes a report of every group as if it were new.
func (l *listener) announce() {
	if !l.up {
		return
	}
	for _, group := range l.reported() {
		if l.version() == mldproto.MLDv1 {
			l.v1Announce(group)
		} else {
			l.oweChange(group, filter{}, l.state[group])
		}
	}
}

// disable checks the messages that were sent while the NIC was being disabled:
// all the leaves of all its groups.
func (l *listener) disable(sent []message) error {
	kept := l.state
	l.state = map[netip.Addr]filter{}
	for group, f := range kept {
		if l.up && reportable(group) {
			l.changed(group, f, filter{})
		}
	}
	l.up = false
	err := errors.Join(l.observe(sent), l.missedChanges(never), l.missedV1(never))
	l.state = kept
	l.qrv, l.qqi, l.v1Until = 0, 0, 0
	l.cancelAll()
	return err
}

func (l *listener) enable() {
	if !l.up {
		l.up = true
		l.announce()
	}
}

// accepts tells whether a packet to destination is for this NIC (RFC 3810 §5.1.15).
func (l *listener) accepts(destination netip.Addr) bool {
	return l.up && (destination == l.address || l.state[destination].listening())
}

// query takes a Query from the link.
func (l *listener) query(q query) {
	if q.flaw != flawless || !l.accepts(q.destination) || q.v1 && l.options.Version == mldproto.MLDv2 {
		return
	}
	if q.v1 && q.general() {
		l.fallBack()
	}
	if l.version() == mldproto.MLDv1 {
		l.v1Query(q)
		return
	}
	if !q.v1 {
		l.qrv, l.qqi = q.qrv, q.interval()
	}
	if q.general() {
		l.oweGeneralAnswer(l.now + q.maxDelay())
	} else if l.state[q.group].listening() && reportable(q.group) {
		l.oweSpecificAnswer(q.group, q.sources, l.now+q.maxDelay())
	}
}

// fallBack enters or prolongs MLDv1 mode (RFC 3810 §8.2.1, §9.12).
func (l *listener) fallBack() {
	if l.version() == mldproto.MLDv2 {
		l.cancelAll()
		l.seen["fallback to MLDv1"]++
	}
	l.v1Until = l.now + time.Duration(l.robustness())*l.queryInterval() +
		cmp.Or(l.options.QueryResponseInterval, 10*time.Second)
}

// elapse moves the time on, with nothing sent before now.
func (l *listener) elapse(now instant) error {
	if l.v1Until != 0 && l.v1Until <= now {
		if err := l.missed(l.v1Until); err != nil {
			return err
		}
		l.v1Until = 0
		if l.version() == mldproto.MLDv2 {
			l.cancelAll()
			l.seen["return to MLDv2"]++
		}
	}
	l.now = now
	return l.missed(now)
}

// missed returns an error if anything is owed whose deadline is before t.
func (l *listener) missed(t instant) error {
	return errors.Join(l.missedChanges(t), l.missedAnswers(t), l.missedV1(t))
}

// idle tells whether the listener has no use for a timer.
func (l *listener) idle() bool {
	answering := len(l.answers) > 0 || l.general.until > l.now && len(l.reported()) > 0
	return len(l.changes) == 0 && l.lastChangeReport <= l.now && !answering &&
		l.v1Until == 0 && len(l.dones) == 0 && l.missedV1(never) == nil
}

// observe checks the messages that were sent at this instant.
func (l *listener) observe(sent []message) error {
	changes, answers := map[netip.Addr][]record{}, map[netip.Addr][]record{}
	for i, m := range sent {
		if err := l.checkEnvelope(m); err != nil {
			return fmt.Errorf("%v: %w", m, err)
		}
		if m.kind != typeV2Report {
			if err := l.observeV1(m); err != nil {
				return err
			}
		}
		for _, r := range m.records {
			l.seen[r.kind.String()]++
			r.packet = i
			if r.kind == isIn || r.kind == isEx {
				answers[r.group] = append(answers[r.group], r)
			} else {
				changes[r.group] = append(changes[r.group], r)
			}
		}
	}
	for _, group := range sortedKeys(changes) {
		if err := l.observeChanges(group, changes[group]); err != nil {
			return err
		}
	}
	for _, group := range sortedKeys(answers) {
		if err := l.observeAnswers(group, answers[group]); err != nil {
			return err
		}
	}
	return nil
}

// checkEnvelope applies RFC 3810 §5.2.13 to §5.2.15 and §8.2.1, and RFC 2710 §5.
func (l *listener) checkEnvelope(m message) error {
	destination := map[byte]netip.Addr{typeV2Report: allV2Routers, typeV1Report: m.group, typeDone: allRouters}[m.kind]
	switch {
	case m.size > l.mtu:
		return fmt.Errorf("%d octets exceed the MTU of %d", m.size, l.mtu)
	case m.source != l.address:
		return fmt.Errorf("sent from %v, want %v", m.source, l.address)
	case m.destination != destination:
		return fmt.Errorf("sent to %v, want %v", m.destination, destination)
	case (m.kind == typeV2Report) != (l.version() == mldproto.MLDv2):
		return fmt.Errorf("sent in %v mode", l.version())
	}
	return nil
}
