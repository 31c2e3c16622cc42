package node

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Traffic counts the messages that passed and those that did not.
type Traffic struct {
	Received, Sent Tally
	Dropped        [len(wire.Drops)]uint64 // in the order of wire.Drops
	WriteErrors    uint64
}

// Tally counts messages by their type.
type Tally struct{ Queries, Reports, Dones uint64 }

// Sighting is a Query that came some time ago. The zero value is none.
type Sighting struct {
	At     sched.Time
	Type   wire.Type
	Source addr.Addr
	Reason wire.Verdict
}

func sight(now sched.Time, m *wire.Message, reason wire.Verdict) Sighting {
	return Sighting{now, m.Type, m.Src, reason}
}

// EventKind says which fields of an [Event] are set.
type EventKind string

// The kinds of event, which package mldproto describes.
const (
	Sent           EventKind = "sent"
	Received       EventKind = "received"
	Dropped        EventKind = "dropped"
	GroupChanged   EventKind = "group"
	TableChanged   EventKind = "table"
	VersionChanged EventKind = "version"
	AddressChanged EventKind = "address"
	RoleChanged    EventKind = "role"
	JoinRefused    EventKind = "refused"
)

// Event is a message or a change of state. The message is reused afterwards.
type Event struct {
	Kind    EventKind
	Message *wire.Message
	Reason  wire.Verdict
	Group   addr.Addr
	Filter  filter.Filter
	V1      bool
	Address addr.Addr
	Role    router.Role
	Refused proxy.Reason
}

// Subscriber gets a node's events. Its functions must not block, or call the node.
type Subscriber struct {
	Notify func(Event)
	End    func()
}

// Journal is what a node keeps only so that people can see into it.
type Journal struct {
	traffic                     Traffic
	lastQuery, lastDroppedQuery Sighting
	warnings                    warnings
	subscribers                 map[*Subscriber]struct{}
	v1                          bool // as last told to subscribers
}

func newJournal(v1 bool, warn func(Warning)) *Journal {
	return &Journal{warnings: warnings{report: warn}, subscribers: map[*Subscriber]struct{}{}, v1: v1}
}

// Subscribe gives w the events from now on.
func (j *Journal) Subscribe(w *Subscriber) { j.subscribers[w] = struct{}{} }

// Unsubscribe ends w, unless it has ended.
func (j *Journal) Unsubscribe(w *Subscriber) {
	if _, ok := j.subscribers[w]; ok {
		delete(j.subscribers, w)
		w.End()
	}
}

// UnsubscribeAll ends every subscriber.
func (j *Journal) UnsubscribeAll() {
	for w := range j.subscribers {
		j.Unsubscribe(w)
	}
}

// Warn has w reported, unless one of its kind was in the last minute.
func (j *Journal) Warn(now sched.Time, w Warning) { j.warnings.add(now, w) }

// watched spares callers the building of an event that nobody would get.
func (j *Journal) watched() bool { return len(j.subscribers) > 0 }

func (j *Journal) emit(ev Event) {
	for w := range j.subscribers {
		w.Notify(ev)
	}
}

// passed takes note of a message that was Sent or Received.
func (j *Journal) passed(kind EventKind, m *wire.Message) {
	tally := &j.traffic.Received
	if kind == Sent {
		tally = &j.traffic.Sent
	}
	switch {
	case m.Type.IsQuery():
		tally.Queries++
	case m.Type == wire.Done:
		tally.Dones++
	default:
		tally.Reports++
	}
	if j.watched() {
		j.emit(Event{Kind: kind, Message: m})
	}
}

func (j *Journal) dropped(now sched.Time, m *wire.Message, reason wire.Verdict) {
	j.traffic.Dropped[slices.Index(wire.Drops[:], reason)]++
	j.emit(Event{Kind: Dropped, Message: m, Reason: reason})
	// Hosts report from :: whenever they start, and hubs repeat everything. But a
	// querier that we refuse means that our groups will time out.
	if m.Type.IsQuery() && reason != wire.NotForUs && reason != wire.Own {
		j.lastDroppedQuery = sight(now, m, reason)
		j.Warn(now, Warning{Kind: warnQueryDropped, From: m.Src, Reason: reason})
	}
}

func (j *Journal) refused(now sched.Time, err error) {
	j.traffic.WriteErrors++
	j.Warn(now, Warning{Kind: warnWriteFailed, Err: err})
}

func (j *Journal) noteVersion(v1 bool) {
	if v1 != j.v1 {
		j.v1 = v1
		j.emit(Event{Kind: VersionChanged, V1: v1})
	}
}
