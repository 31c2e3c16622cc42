package proxy

import (
	"sync"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// eventBuffer is how far a subscription may fall behind.
const eventBuffer = 4096

// The kinds of event that tell of links themselves.
const (
	linkAdded   mldproto.EventKind = "link_added"
	linkRemoved mldproto.EventKind = "link_removed"
)

// subscription is the events that one "tapmld watch" has yet to get. A link has no work
// with events while there is none.
type subscription struct {
	events chan linkEvent
	stops  map[*link]func() // what stops each link's events; the link table's lock guards it

	mu     sync.Mutex
	missed int
}

func newSubscription(links []*link) *subscription {
	s := &subscription{events: make(chan linkEvent, eventBuffer), stops: map[*link]func(){}}
	for _, l := range links {
		s.follow(l)
	}
	return s
}

func (s *subscription) follow(l *link) {
	if nic := l.currentNIC(); nic != nil {
		s.stops[l] = nic.OnEvent(func(ev mldproto.Event) { s.send(l.name, ev) })
	}
}

func (s *subscription) unfollow(l *link) {
	s.stops[l]()
	delete(s.stops, l)
}

func (s *subscription) close() {
	for l := range s.stops {
		s.unfollow(l)
	}
	close(s.events)
}

func (s *subscription) send(link string, ev mldproto.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ev.Missed = s.missed
	select {
	case s.events <- linkEvent{link, ev}:
		s.missed = 0
	default:
		s.missed++
	}
}

type linkEvent struct {
	link  string
	event mldproto.Event
}

func (e linkEvent) convert() control.Event {
	ev := control.NewEvent(e.event)
	switch ev.Link = e.link; e.event.Kind {
	case linkAdded:
		ev.Text = "the link has been added"
	case linkRemoved:
		ev.Text = "the link has gone"
	}
	return ev
}
