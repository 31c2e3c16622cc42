package proxy

import (
	"context"
	"iter"
	"sync"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// watcherBuffer is how far a watcher may fall behind.
const watcherBuffer = 4096

// The kinds of event that tell of links themselves.
const (
	linkAdded   mldproto.EventKind = "link_added"
	linkRemoved mldproto.EventKind = "link_removed"
)

// audience gives the events of all links to each "tapmld watch". A link has no work
// with them while nobody watches. The zero value is ready.
type audience struct {
	mu        sync.Mutex // comes before any link's lock
	names     map[mldproto.ProxyLink]string
	watchers  map[*watcher]map[mldproto.ProxyLink]func() // what stops each link's events
	dismissed bool
}

func (a *audience) add(name string, link mldproto.ProxyLink) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.names == nil {
		a.names = map[mldproto.ProxyLink]string{}
	}
	a.names[link] = name
	for w, stops := range a.watchers {
		w.tell(name, mldproto.Event{Time: time.Now(), Kind: linkAdded})
		stops[link] = w.follow(name, link)
	}
}

func (a *audience) remove(link mldproto.ProxyLink) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for w, stops := range a.watchers {
		stops[link]()
		delete(stops, link)
		w.tell(a.names[link], mldproto.Event{Time: time.Now(), Kind: linkRemoved})
	}
	delete(a.names, link)
}

// admit yields the events from now on, until ctx ends or the audience is dismissed.
func (a *audience) admit(ctx context.Context) iter.Seq[control.Event] {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.dismissed {
		return func(func(control.Event) bool) {}
	}
	w, stops := &watcher{events: make(chan linkEvent, watcherBuffer)}, map[mldproto.ProxyLink]func(){}
	for link, name := range a.names {
		stops[link] = w.follow(name, link)
	}
	if a.watchers == nil {
		a.watchers = map[*watcher]map[mldproto.ProxyLink]func(){}
	}
	a.watchers[w] = stops
	context.AfterFunc(ctx, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.endLocked(w)
	})
	return control.Drain(w.events, linkEvent.convert)
}

func (a *audience) dismiss() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.dismissed = true
	for w := range a.watchers {
		a.endLocked(w)
	}
}

func (a *audience) endLocked(w *watcher) {
	if stops, ok := a.watchers[w]; ok {
		for _, stop := range stops {
			stop()
		}
		delete(a.watchers, w)
		close(w.events)
	}
}

// watcher is the events that one client has yet to get.
type watcher struct {
	events chan linkEvent

	mu     sync.Mutex
	missed int
}

func (w *watcher) follow(name string, link mldproto.ProxyLink) (stop func()) {
	return link.OnEvent(func(ev mldproto.Event) { w.tell(name, ev) })
}

func (w *watcher) tell(link string, ev mldproto.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	ev.Missed = w.missed
	select {
	case w.events <- linkEvent{link, ev}:
		w.missed = 0
	default:
		w.missed++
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
