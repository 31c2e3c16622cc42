package node

import (
	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Drop is why a message was dropped: a [wire.Verdict], or one of the reasons
// below, which take the node's state to tell. The zero value is none.
type Drop uint8

// The node's own reasons to drop a message.
const (
	NotForUs Drop = Drop(wire.Verdicts) + iota
	WrongVersion
	Own
	Drops // how many values there are
)

// Traffic counts the messages that passed and those that did not.
type Traffic struct {
	Received, Sent Tally
	Dropped        [Drops]uint64
	WriteErrors    uint64
}

// Tally counts messages by their type.
type Tally struct{ Queries, Reports, Dones uint64 }

// Sighting is a Query that came some time ago. The zero value is none.
type Sighting struct {
	At     sched.Time
	Type   wire.Type
	Source addr.Addr
	Reason Drop
}

func sight(now sched.Time, m *wire.Message, reason Drop) Sighting {
	return Sighting{now, m.Type, m.Src, reason}
}

// EventKind says which fields of an [Event] are set.
type EventKind uint8

// The kinds of event.
const (
	Sent           EventKind = iota // Message
	Received                        // Message
	Dropped                         // Message and Reason
	GroupChanged                    // Group and Filter, of this node
	TableChanged                    // Group and Filter, of the router's table
	VersionChanged                  // V1
	AddressChanged                  // Address
	RoleChanged                     // Role and the querier's Address
	JoinRefused                     // Group, Filter and Refused
	RouterStopped
)

// Event is a message or a change of state. The message is reused afterwards.
type Event struct {
	Kind    EventKind
	Message *wire.Message
	Reason  Drop
	Group   addr.Addr
	Filter  filter.Filter
	V1      bool
	Address addr.Addr
	Role    router.Role
	Refused proxy.Reason
}

// Watcher gets a node's events. It must not block, or call the node.
type Watcher interface {
	Notify(Event)
	End()
}

// Journal is what a node keeps only so that people can see into it.
type Journal struct {
	traffic                     Traffic
	lastQuery, lastDroppedQuery Sighting
	warnings                    warnings
	watchers                    map[Watcher]struct{}
	v1                          bool // as last told to watchers
}

func newJournal(v1 bool, warn func(Warning)) *Journal {
	return &Journal{warnings: warnings{report: warn}, watchers: map[Watcher]struct{}{}, v1: v1}
}

// Watch gives w the events from now on.
func (j *Journal) Watch(w Watcher) { j.watchers[w] = struct{}{} }

// Unwatch ends w, unless it has ended.
func (j *Journal) Unwatch(w Watcher) {
	if _, ok := j.watchers[w]; ok {
		delete(j.watchers, w)
		w.End()
	}
}

// UnwatchAll ends every watcher.
func (j *Journal) UnwatchAll() {
	for w := range j.watchers {
		j.Unwatch(w)
	}
}

// Warn has w reported, unless one of its kind was in the last minute.
func (j *Journal) Warn(now sched.Time, w Warning) { j.warnings.add(now, w) }

// watched spares callers the building of an event that nobody would get.
func (j *Journal) watched() bool { return len(j.watchers) > 0 }

func (j *Journal) emit(ev Event) {
	for w := range j.watchers {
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

func (j *Journal) dropped(now sched.Time, m *wire.Message, reason Drop) {
	j.traffic.Dropped[reason]++
	j.emit(Event{Kind: Dropped, Message: m, Reason: reason})
	// Hosts report from :: whenever they start, and hubs repeat everything. But a
	// querier that we refuse means that our groups will time out.
	if m.Type.IsQuery() && reason != NotForUs && reason != Own {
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
