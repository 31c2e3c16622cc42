package mldproto

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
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
	EventRefused  EventKind = "refused"  // Membership: a join that a proxy refuses, in whole or in part, and Refused
)

// Event is a message or a change of state on a NIC.
type Event struct {
	Time time.Time
	Kind EventKind

	Message    Message
	Reason     DropReason
	Membership Membership
	Version    Version
	Address    netip.Addr
	Role       Role
	Refused    ProxyReason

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
	case EventRefused:
		return fmt.Sprintf("refused (%s) the link's join of %v %v", ev.Refused, ev.Membership.Group, ev.Membership.Filter)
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

// Events returns the NIC's events from now on, for logs and debugging. The
// channel is closed when ctx ends, the NIC is removed or the stack is closed.
//
// A slow reader loses events, and [Event.Missed] says so. To follow a router's
// table without loss, use [Router.Changes].
func (i *Interface) Events(ctx context.Context) <-chan Event {
	w := &watcher{nic: i.nic, events: make(chan Event, eventBuffer)}
	unwatch := func() { i.nic.Do(func(n *node.Node, _ sched.Time) { n.Journal.Unwatch(w) }) }
	err := i.nic.Try(func(n *node.Node, _ sched.Time) error {
		n.Journal.Watch(w)
		w.stop = context.AfterFunc(ctx, unwatch)
		return nil
	})
	if err != nil {
		close(w.events)
	}
	return w.events
}

// watcher implements node.Watcher for one call of Events.
type watcher struct {
	nic    *netstack.NIC
	events chan Event
	missed int
	stop   func() bool
}

func (w *watcher) Notify(core node.Event) {
	if len(w.events) == cap(w.events) {
		w.missed++
		return
	}
	ev := exportEvent(core)
	ev.Time, ev.Missed, w.missed = w.nic.Now(), w.missed, 0
	w.events <- ev
}

func (w *watcher) End() {
	w.stop()
	close(w.events)
}

func exportEvent(ev node.Event) Event {
	switch ev.Kind {
	case node.Sent:
		return Event{Kind: EventSent, Message: exportMessage(ev.Message)}
	case node.Received:
		return Event{Kind: EventReceived, Message: exportMessage(ev.Message)}
	case node.Dropped:
		return Event{Kind: EventDropped, Message: exportMessage(ev.Message), Reason: dropReasons[ev.Reason]}
	case node.GroupChanged:
		return Event{Kind: EventGroup, Membership: exportMembership(ev.Group, ev.Filter)}
	case node.TableChanged:
		return Event{Kind: EventTable, Membership: exportMembership(ev.Group, ev.Filter)}
	case node.JoinRefused:
		return Event{Kind: EventRefused, Membership: exportMembership(ev.Group, ev.Filter), Refused: proxyReasons[ev.Refused]}
	case node.VersionChanged:
		return Event{Kind: EventVersion, Version: versionIf(ev.V1)}
	case node.AddressChanged:
		return Event{Kind: EventAddress, Address: exportOptional(ev.Address)}
	case node.RoleChanged:
		return Event{Kind: EventRole, Role: roles[ev.Role], Address: exportOptional(ev.Address)}
	default:
		return Event{Kind: EventRole, Role: RoleStopped}
	}
}
