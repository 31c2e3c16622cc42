package mldproto

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// EventKind says what an [Event] is about, and so which of its fields are set.
type EventKind string

// The kinds of event. Later releases may add more.
const (
	EventSent     EventKind = "sent"     // Message
	EventReceived EventKind = "received" // Message
	EventDropped  EventKind = "dropped"  // Message, as far as it could be read, and Reason
	EventGroup    EventKind = "group"    // Membership: the NIC's new filter for a group
	EventVersion  EventKind = "version"  // Version: the listener's new compatibility mode
	EventAddress  EventKind = "address"  // Address: the new link-local source, or none
	EventRole     EventKind = "role"     // Role, and the querier's Address if known
	EventTable    EventKind = "table"    // Membership: the router's new filter for a group
)

// Event is a message or a change of state on a NIC. All readers share its lists,
// so do not change them.
type Event struct {
	Time time.Time
	Kind EventKind

	Message    Message
	Reason     DropReason
	Membership Membership
	Version    Version
	Address    netip.Addr
	Role       Role

	// Missed is how many events were lost just before this one, because the reader
	// was too slow.
	Missed int
}

// String describes ev in one line, for people to read.
func (ev Event) String() string {
	switch ev.Kind {
	case EventSent, EventReceived:
		return fmt.Sprintf("%s %v", ev.Kind, ev.Message)
	case EventDropped:
		return fmt.Sprintf("dropped (%s) %v", ev.Reason, ev.Message)
	case EventGroup:
		return fmt.Sprintf("this node now wants %v %v", ev.Membership.Group, ev.Membership.Filter)
	case EventTable:
		return fmt.Sprintf("the link now wants %v %v", ev.Membership.Group, ev.Membership.Filter)
	case EventVersion:
		return fmt.Sprintf("the listener now speaks %v", ev.Version)
	case EventAddress:
		if !ev.Address.IsValid() {
			return "no link-local address: Reports now leave from ::"
		}
		return fmt.Sprintf("messages now leave from %v", ev.Address)
	case EventRole:
		if !ev.Address.IsValid() {
			return fmt.Sprintf("the router's role is now %s", ev.Role)
		}
		return fmt.Sprintf("the router's role is now %s; the querier is %v", ev.Role, ev.Address)
	default:
		return string(ev.Kind)
	}
}

// eventBuffer is how far a reader of events may fall behind.
const eventBuffer = 1024

// observers is what an endpoint keeps only so that people can see into it.
type observers struct {
	counters                  Counters
	warnings                  [warningKinds]warningPace
	lastQuerier, lastRejected sighting
	version                   Version // as last told to watchers
	watchers                  map[*watcher]struct{}
}

type watcher struct {
	events chan Event
	missed int
	stop   func() bool
}

func newObservers(version Version) observers {
	return observers{counters: Counters{Dropped: noDrops()}, version: version, watchers: map[*watcher]struct{}{}}
}

// Events returns the NIC's events from now on, for logs and debugging. The
// channel is closed when ctx ends, the NIC is removed or the stack is closed.
//
// A slow reader loses events, and [Event.Missed] says so. To follow a router's
// table without loss, use [Router.Changes].
func (i *Interface) Events(ctx context.Context) <-chan Event {
	e, w := i.endpoint, &watcher{events: make(chan Event, eventBuffer)}
	e.update(func(sched.Time) {
		if e.closed {
			close(w.events)
			return
		}
		e.watchers[w] = struct{}{}
		w.stop = context.AfterFunc(ctx, func() { e.update(func(sched.Time) { e.endWatchLocked(w) }) })
	})
	return w.events
}

func (e *endpoint) endWatchLocked(w *watcher) {
	if _, ok := e.watchers[w]; ok {
		delete(e.watchers, w)
		w.stop()
		close(w.events)
	}
}

func (e *endpoint) endEventsLocked() {
	for w := range e.watchers {
		e.endWatchLocked(w)
	}
}

// watchedLocked spares callers the building of an event that nobody would get.
func (e *endpoint) watchedLocked() bool { return len(e.watchers) > 0 }

func (e *endpoint) emitLocked(ev Event) {
	for w := range e.watchers {
		ev.Time, ev.Missed = e.protocol.stack.Clock().Now(), w.missed
		select {
		case w.events <- ev:
			w.missed = 0
		default:
			w.missed++
		}
	}
}

func (e *endpoint) noteVersionLocked() {
	if v := e.versionLocked(); v != e.version {
		e.version = v
		e.emitLocked(Event{Kind: EventVersion, Version: v})
	}
}
