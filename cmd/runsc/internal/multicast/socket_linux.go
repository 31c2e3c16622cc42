package multicast

import (
	"errors"
	"math"
	"sync"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"

	"github.com/tapmld/tapmld/mldproto"
)

// Socket is the multicast options of one of a guest's IPv6 sockets.
type Socket struct {
	sender *sender
	joined memberships

	mu         sync.Mutex // taken before the sandbox's
	filters    filters    // nil until an option needs them
	joinedOnly bool       // the opposite of IPV6_MULTICAST_ALL
}

// NewSocket returns the options of an IPv6 endpoint of s, and the endpoint to use in its place.
func NewSocket(s *stack.Stack, endpoint tcpip.Endpoint) (*Socket, tcpip.Endpoint) {
	socket := &Socket{sender: &sender{Endpoint: endpoint, stack: s}, joined: memberships{stack: s}}
	if socket.isStream() {
		return socket, endpoint
	}
	return socket, socket.sender
}

func (s *Socket) isStream() bool {
	_, isTCP := s.sender.Endpoint.(*tcp.Endpoint)
	return isTCP
}

// Close follows the endpoint's own, and is the last call on the socket, which may be nil.
func (s *Socket) Close() {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if handle, ok := s.filters.(*mldproto.Handle); ok {
		_ = handle.Close() // It fails only if it is closed already.
	}
	s.joined.clear()
}

// openLocked finds the socket's filters. Only UDP has its own. A socket of any other
// kind gets a handle, which makes the interface listen as the socket asks.
func (s *Socket) openLocked() error {
	if s.filters != nil {
		return nil
	}
	if own, err := mldproto.FiltersOf(s.sender); err == nil {
		s.filters = own
		return nil
	}
	handle, err := mldproto.NewHandle(s.sender.stack)
	if err == nil {
		s.filters = handle
	}
	return err
}

// Set is setsockopt for an option that the package [Handles].
func (s *Socket) Set(option int, value []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch isStream := s.isStream(); {
	case isStream && (option == unix.IPV6_MULTICAST_HOPS || option == unix.IPV6_MULTICAST_IF):
		return unix.ENOPROTOOPT
	case len(value) < sizes[option]:
		return unix.EINVAL
	case isStream && (option == unix.IPV6_ADD_MEMBERSHIP || option == unix.IPV6_DROP_MEMBERSHIP):
		return unix.EPROTO
	case option == unix.IPV6_PKTINFO:
		return s.sender.setDefaultLink(readLink(value))
	case sizes[option] == intSize:
		return s.setIntLocked(option, readInt(value))
	}
	r, err := parseRequest(option, value)
	if err != nil {
		return err
	}
	return errnoOf(s.editLocked(r))
}

func (s *Socket) setIntLocked(option, n int) error {
	switch option {
	case unix.IPV6_MULTICAST_ALL:
		s.setJoinedOnlyLocked(n == 0)
	case unix.IPV6_MULTICAST_IF:
		return s.sender.setMulticastLink(tcpip.NICID(n))
	case unix.IPV6_MULTICAST_LOOP:
		if n != 0 && n != 1 {
			return unix.EINVAL
		}
		s.sender.SocketOptions().SetMulticastLoop(n == 1)
	case unix.IPV6_MULTICAST_HOPS:
		if n == -1 {
			n = 1 // the default
		}
		if n < 0 || n > math.MaxUint8 || s.sender.SetSockOptInt(tcpip.MulticastTTLOption, n) != nil {
			return unix.EINVAL
		}
	}
	return nil
}

func (s *Socket) setJoinedOnlyLocked(on bool) {
	s.joinedOnly = on
	if own, err := mldproto.FiltersOf(s.sender); err == nil {
		own.SetMulticastAll(!on)
	}
}

// editLocked carries a request out within the guest's limits.
func (s *Socket) editLocked(r request) error {
	if err := s.openLocked(); err != nil {
		return err
	}
	sandbox.Lock()
	defer sandbox.Unlock()
	key := r.membership
	if key.nic == 0 {
		key.nic = s.joined.linkLocked(key.group)
	}
	before := s.joined.filters[key]
	if !s.joined.hasRoomLocked(r.entriesAfter(before) - entries(before)) {
		if entries(before) == 0 {
			return unix.ENOMEM // as on Linux, when a socket has no room for a group
		}
		return unix.ENOBUFS
	}
	err := r.apply(s.filters, key.nic)
	after, _ := s.filters.Filter(key.nic, key.group) // It is INCLUDE{} if the link is gone.
	s.joined.setLocked(key, after)
	return err
}

// Get is getsockopt for an option that the package [Handles]. The guest's buffer has
// the given length, and read copies from its start. As on Linux, it is the count in a
// group_filter and not the length that bounds the answer.
func (s *Socket) Get(option, length int, read func([]byte) (int, error)) ([]byte, error) {
	if option == unix.MCAST_MSFILTER {
		if length < filterSize {
			return nil, unix.EINVAL
		}
		question := make([]byte, filterSize)
		if _, err := read(question); err != nil {
			return nil, unix.EFAULT
		}
		return s.getFilter(question)
	}
	n, err := s.getInt(option)
	if err != nil {
		return nil, err
	}
	return appendInt(nil, n)[:min(length, intSize)], nil
}

func (s *Socket) getInt(option int) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch option {
	case unix.IPV6_MULTICAST_ALL:
		return oneIf(!s.joinedOnly), nil
	case unix.IPV6_MULTICAST_IF:
		return int(s.sender.multicastLink.Load()), nil
	case unix.IPV6_MULTICAST_LOOP:
		return oneIf(s.sender.SocketOptions().GetMulticastLoop()), nil
	case unix.IPV6_MULTICAST_HOPS:
		if hops, err := s.sender.GetSockOptInt(tcpip.MulticastTTLOption); err == nil {
			return hops, nil
		}
	}
	return 0, unix.ENOPROTOOPT
}

func (s *Socket) getFilter(question []byte) ([]byte, error) {
	r, err := parseRequest(unix.MCAST_JOIN_GROUP, question) // The two begin alike.
	switch {
	case err != nil:
		return nil, err
	case !r.group.IsMulticast() || r.group.Is4In6():
		return nil, unix.EINVAL
	}
	sandbox.Lock()
	defer sandbox.Unlock()
	f, joined := s.joined.filters[r.membership]
	if !joined {
		return nil, unix.EADDRNOTAVAIL
	}
	return formatFilter(question, f), nil
}

// errnoOf returns nil or a bare errno. Any other error would make gVisor panic.
func errnoOf(err error) error {
	if err == nil {
		return nil
	}
	errno := unix.EINVAL
	errors.As(err, &errno)
	return errno
}

func oneIf(on bool) int {
	if on {
		return 1
	}
	return 0
}
