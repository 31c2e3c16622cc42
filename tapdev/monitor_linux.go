package tapdev

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// pollInterval is how often we ask about a TAP whose events we may not hear.
const pollInterval = time.Second

// monitor follows a device's state. Events only tell it when to ask the kernel, so
// what it knows is right even after events were lost.
type monitor struct {
	kernel *routeSocket
	events *eventSocket
	tap    *descriptor // nil for an interface, which cannot be followed when it moves

	bell *bell // the TAP's; nil for none

	in     namespace
	polls  bool // we do not hear that namespace's events
	link   deviceInfo
	bridge string
}

// newMonitor owns kernel once it has succeeded.
func newMonitor(kernel *routeSocket, index int32, tap *descriptor) (_ *monitor, err error) {
	events, err := newEventSocket()
	if err != nil {
		return nil, err
	}
	defer closeOnError(events, &err)
	m := &monitor{kernel: kernel, events: events, tap: tap, in: ownNamespace, link: deviceInfo{index: index}}
	if _, err := m.refresh(news{}); err != nil {
		return nil, fmt.Errorf("follow its state: %w", err)
	}
	return m, nil
}

func (m *monitor) Close() error { return errors.Join(m.events.Close(), m.kernel.Close()) }

// awaitCarrier waits, within a limit, for a device that is up to have a carrier.
func (m *monitor) awaitCarrier(limit time.Duration) {
	for deadline := time.Now().Add(limit); m.link.up && !m.link.carrier && time.Now().Before(deadline); {
		if _, err := m.next(deadline); err != nil {
			return // If it is gone, the device's reader will tell.
		}
	}
}

// start tells d of its state now, and of each change until the monitor is closed.
func (m *monitor) start(d *Device) {
	d.monitor = m
	m.publish(d, deviceInfo{})
	d.spawn(func() {
		err := m.follow(d)
		d.status.set(State{})
		// A TAP's reader finds it gone, but a packet socket only falls silent.
		if m.tap == nil && errors.Is(err, unix.ENODEV) {
			d.lose(err)
		}
	})
}

func (m *monitor) follow(d *Device) error {
	for {
		var deadline time.Time
		if m.polls {
			deadline = time.Now().Add(pollInterval)
		}
		was := m.link
		interrupted, err := m.next(deadline)
		if err != nil {
			return err
		}
		m.publish(d, was)
		if m.link.works() && (interrupted || !was.works() || m.link.master != was.master) {
			d.status.announce()
		}
	}
}

func (m *monitor) publish(d *Device, was deviceInfo) {
	if m.link.mtu != was.mtu { // Until it changes, an MTU that the embedder has set stands.
		d.SetMTU(m.link.mtu)
	}
	if m.link.room < floodRoom {
		m.bell.silence()
	}
	_ = d.station.setKernel(m.link.mac) // If this fails, the next event tries it again.
	d.status.set(State{Known: true, Up: m.link.up, Carrier: m.link.carrier, Bridge: m.bridge, Forwarding: !m.link.held})
}

// next waits for a change or the deadline, and reports whether the link may have
// been away meanwhile.
func (m *monitor) next(deadline time.Time) (interrupted bool, err error) {
	n, err := m.events.await(m.in, m.link, deadline)
	if err != nil {
		return false, err
	}
	return m.refresh(n)
}

func (m *monitor) refresh(n news) (interrupted bool, err error) {
	l, err := m.kernel.link(m.in, m.link.index)
	if n.removed {
		err = unix.ENODEV // Whatever has that index now, it may be another device.
	}
	if err != nil && m.tap != nil {
		n.interrupted = true
		m.bell.silence()
		l, err = m.findTAP()
	}
	if err != nil {
		return false, err
	}
	m.link, m.bridge = l, ""
	if l.bridged {
		bridge, _ := m.kernel.link(m.in, l.master) // If it has just gone, an event follows.
		m.bridge = bridge.name
	}
	return n.interrupted, nil
}

// findTAP follows a TAP to another namespace. It tries several times, as whoever
// moves a device often renames it at once.
func (m *monitor) findTAP() (l deviceInfo, err error) {
	for range 10 {
		if m.in, l, err = locate(m.kernel, *m.tap); err != nil {
			continue
		}
		// Ask again once we listen, so that no change falls in between.
		m.polls = !m.events.listenIn(m.in)
		if l, err = m.kernel.link(m.in, l.index); err == nil {
			break
		}
	}
	return l, err
}
