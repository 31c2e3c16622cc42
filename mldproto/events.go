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
	EventSent     = EventKind(node.Sent)           // Message
	EventReceived = EventKind(node.Received)       // Message
	EventDropped  = EventKind(node.Dropped)        // Message, as far as it could be read, and Reason
	EventGroup    = EventKind(node.GroupChanged)   // Membership: the NIC's new filter for a group
	EventVersion  = EventKind(node.VersionChanged) // Version: the listener's new compatibility mode
	EventAddress  = EventKind(node.AddressChanged) // Address: the new link-local source, or none
	EventRole     = EventKind(node.RoleChanged)    // Role, and the querier's Address if known
	EventTable    = EventKind(node.TableChanged)   // Membership: the router's new filter for a group
	EventRefused  = EventKind(node.JoinRefused)    // Membership: a join that a proxy refuses, in whole or in part, and Refused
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
	events, missed := make(chan Event, eventBuffer), 0
	tell := func(core node.Event) {
		if len(events) == cap(events) {
			missed++
			return
		}
		ev := exportEvent(core, i.nic.Now())
		ev.Missed, missed = missed, 0
		events <- ev
	}
	err := i.nic.Try(func(n *node.Node, _ sched.Time) error {
		s := &node.Subscriber{Notify: tell}
		stop := context.AfterFunc(ctx, func() { unsubscribe(i.nic, s) })
		s.End = func() { stop(); close(events) }
		n.Journal.Subscribe(s)
		return nil
	})
	if err != nil {
		close(events)
	}
	return events
}

// OnEvent has f called with each of the link's events, until stop is called or the
// NIC is removed. It suits a reader of many links, as [Interface.Events] keeps a large
// buffer for each. The link's lock is held meanwhile, so f must neither wait nor call
// the stack.
func (l ProxyLink) OnEvent(f func(Event)) (stop func()) {
	nic := l.inner.NIC
	s := &node.Subscriber{Notify: func(core node.Event) { f(exportEvent(core, nic.Now())) }, End: func() {}}
	nic.Do(func(n *node.Node, _ sched.Time) { n.Journal.Subscribe(s) })
	return func() { unsubscribe(nic, s) }
}

func unsubscribe(nic *netstack.NIC, s *node.Subscriber) {
	nic.Do(func(n *node.Node, _ sched.Time) { n.Journal.Unsubscribe(s) })
}

func exportEvent(core node.Event, now time.Time) Event {
	ev := Event{
		Time: now, Kind: EventKind(core.Kind), Reason: DropReason(core.Reason), Refused: ProxyReason(core.Refused),
		Membership: Membership{exportOptional(core.Group), exportFilter(core.Filter)}, Address: exportOptional(core.Address), Role: Role(core.Role),
	}
	if core.Message != nil {
		ev.Message = exportMessage(core.Message)
	}
	if core.Kind == node.VersionChanged {
		ev.Version = versionIf(core.V1)
	}
	return ev
}
