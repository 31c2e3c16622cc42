package tapdev

import (
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// identity is how a device is known on its link.
type identity struct {
	mac     [6]byte
	address tcpip.LinkAddress // the same, as netstack wants it
	shared  bool              // the kernel uses this MAC too
	kernel  [6]byte           // zero if it is unknown, or the link has no MACs
}

// station keeps a device's identity while either side changes its MAC.
type station struct {
	// apply, if there is one, prepares the socket for a new identity.
	apply   func(identity) error
	current atomic.Pointer[identity]

	mu  sync.Mutex
	own [6]byte // zero to use the kernel's, whatever that is
}

func newStation(own, kernel [6]byte) *station {
	s := new(station)
	_ = s.setLocked(own, kernel) // Only apply can fail.
	return s
}

func (s *station) get() *identity { return s.current.Load() }

func (s *station) setOwn(mac [6]byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.setLocked(mac, s.get().kernel)
}

func (s *station) setKernel(mac [6]byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.setLocked(s.own, mac)
}

func (s *station) setLocked(own, kernel [6]byte) error {
	mac := own
	if own == [6]byte{} {
		mac = kernel
	}
	next := identity{mac: mac, address: tcpip.LinkAddress(mac[:]), shared: mac == kernel, kernel: kernel}
	if old := s.get(); s.apply != nil && *old != next {
		if err := s.apply(next); err != nil {
			return err
		}
	}
	s.own = own
	s.current.Store(&next)
	return nil
}
