package tapdev

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// pollInterval is how often we ask about a TAP whose events we may not hear.
const pollInterval = time.Second

// watcher follows a device's state. Events only tell it when to ask the kernel, so
// what it knows is right even after events were lost.
type watcher struct {
	kernel *routeSocket
	events *eventSocket
	tap    *descriptor // nil for an interface, which cannot be followed when it moves

	in     namespace
	polls  bool // we do not hear that namespace's events
	link   link
	bridge string
}

// newWatcher owns kernel once it has succeeded.
func newWatcher(kernel *routeSocket, index int32, tap *descriptor) (_ *watcher, err error) {
	events, err := newEventSocket()
	if err != nil {
		return nil, err
	}
	defer closeOnError(events, &err)
	w := &watcher{kernel: kernel, events: events, tap: tap, in: ownNamespace, link: link{index: index}}
	if _, err := w.refresh(news{}); err != nil {
		return nil, fmt.Errorf("follow its state: %w", err)
	}
	return w, nil
}

func (w *watcher) Close() error { return errors.Join(w.events.Close(), w.kernel.Close()) }

// awaitCarrier waits, within a limit, for a device that is up to have a carrier.
func (w *watcher) awaitCarrier(limit time.Duration) {
	for deadline := time.Now().Add(limit); w.link.up && !w.link.carrier && time.Now().Before(deadline); {
		if _, err := w.next(deadline); err != nil {
			return // If it is gone, the device's reader will tell.
		}
	}
}

// start tells d of its state now, and of each change until the watcher is closed.
func (w *watcher) start(d *Device) {
	d.watcher = w
	w.publish(d, link{})
	d.spawn(func() {
		err := w.follow(d)
		d.status.set(State{})
		// A TAP's reader finds it gone, but a packet socket only falls silent.
		if w.tap == nil && errors.Is(err, unix.ENODEV) {
			d.lose(err)
		}
	})
}

func (w *watcher) follow(d *Device) error {
	for {
		var deadline time.Time
		if w.polls {
			deadline = time.Now().Add(pollInterval)
		}
		was := w.link
		interrupted, err := w.next(deadline)
		if err != nil {
			return err
		}
		w.publish(d, was)
		if w.link.works() && (interrupted || !was.works() || w.link.master != was.master) {
			d.status.announce()
		}
	}
}

func (w *watcher) publish(d *Device, was link) {
	if w.link.mtu != was.mtu { // Until it changes, an MTU that the embedder has set stands.
		d.SetMTU(w.link.mtu)
	}
	_ = d.station.setKernel(w.link.mac) // If this fails, the next event tries it again.
	d.status.set(State{Known: true, Up: w.link.up, Carrier: w.link.carrier, Bridge: w.bridge, Forwarding: !w.link.held})
}

// next waits for a change or the deadline, and reports whether the link may have
// been away meanwhile.
func (w *watcher) next(deadline time.Time) (interrupted bool, err error) {
	n, err := w.events.await(w.in, w.link, deadline)
	if err != nil {
		return false, err
	}
	return w.refresh(n)
}

func (w *watcher) refresh(n news) (interrupted bool, err error) {
	l, err := w.kernel.link(w.in, w.link.index)
	if n.removed {
		err = unix.ENODEV // Whatever has that index now, it may be another device.
	}
	if err != nil && w.tap != nil {
		n.interrupted = true
		l, err = w.findTAP()
	}
	if err != nil {
		return false, err
	}
	w.link, w.bridge = l, ""
	if l.bridged {
		bridge, _ := w.kernel.link(w.in, l.master) // If it has just gone, an event follows.
		w.bridge = bridge.name
	}
	return n.interrupted, nil
}

// findTAP follows a TAP to another namespace. It tries several times, as whoever
// moves a device often renames it at once.
func (w *watcher) findTAP() (l link, err error) {
	for range 10 {
		if w.in, l, err = locate(w.kernel, *w.tap); err != nil {
			continue
		}
		// Ask again once we listen, so that no change falls in between.
		w.polls = !w.events.listenIn(w.in)
		if l, err = w.kernel.link(w.in, l.index); err == nil {
			break
		}
	}
	return l, err
}
