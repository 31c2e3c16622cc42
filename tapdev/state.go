package tapdev

import "sync"

// State is what the kernel says of a device.
type State struct {
	// Known is false, as is all the rest, if the state is not followed: the device
	// came from [FromFile], is gone, or has moved to a network namespace into which
	// this process may not look.
	Known bool

	Up      bool // it has been brought up
	Carrier bool // it is up, and has a working link

	// Bridge names the Linux bridge that the device is a port of, if any.
	Bridge string

	// Forwarding is false while that bridge passes none of the port's frames: its
	// spanning tree holds the port, or one of the two is down. It is true for a
	// device that is in no bridge.
	Forwarding bool
}

// Counters counts the frames that a [Device] has dropped, by reason.
type Counters struct {
	// OtherVLAN counts frames with the tag of a VLAN, and LastVLAN is the VLAN of the
	// latest. A tag of VLAN 0 only gives a priority, so such a frame is delivered.
	OtherVLAN uint64
	LastVLAN  uint16

	// Malformed counts frames that were too short or too long, or that the kernel had
	// merged in a way that cannot be undone.
	Malformed uint64

	// Looped counts frames that came in with the device's own MAC as their source, as
	// they do from a hairpin port.
	Looped uint64

	// Overflowed counts frames that the kernel dropped because the packet socket of
	// an existing interface was full.
	Overflowed uint64

	// Unsent counts frames that could not be written: the link and the queue for it
	// were full, it was down or gone, or its MTU was too small.
	Unsent uint64
}

// status holds a device's state, and those who want to hear of its return.
type status struct {
	mu       sync.Mutex
	state    State
	onLinkUp []func()
}

func (s *status) get() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

func (s *status) set(state State) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state = state
}

func (s *status) subscribe(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.onLinkUp = append(s.onLinkUp, f)
}

func (s *status) announce() {
	s.mu.Lock()
	callbacks := s.onLinkUp
	s.mu.Unlock()
	for _, f := range callbacks {
		f()
	}
}
