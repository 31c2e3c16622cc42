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

// Socket is the multicast options of one of a guest's sockets.
type Socket struct {
	stack    *stack.Stack
	endpoint tcpip.Endpoint

	mu         sync.Mutex
	filters    filters // nil until an option needs them
	account    account
	joinedOnly bool // the opposite of IPV6_MULTICAST_ALL
}

// NewSocket returns the options of an endpoint of s.
func NewSocket(s *stack.Stack, endpoint tcpip.Endpoint) *Socket {
	return &Socket{stack: s, endpoint: endpoint}
}

// Close follows the endpoint's own, and is the last call on the socket.
func (s *Socket) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if handle, ok := s.filters.(*mldproto.Handle); ok {
		_ = handle.Close() // It fails only if it is closed already.
	}
	s.account.giveBack(s.account.entries)
}

// openLocked finds the socket's filters. Only UDP has its own. A socket of any other
// kind gets a handle, which makes the interface listen as the socket asks.
func (s *Socket) openLocked() error {
	if s.filters != nil {
		return nil
	}
	if own, err := mldproto.FiltersOf(s.endpoint); err == nil {
		s.filters = own
		return nil
	}
	handle, err := mldproto.NewHandle(s.stack)
	if err == nil {
		s.filters = handle
	}
	return err
}

// Set is setsockopt for an option that the package [Handles].
func (s *Socket) Set(option int, value []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, isStream := s.endpoint.(*tcp.Endpoint)
	switch {
	case isStream && option == unix.IPV6_MULTICAST_HOPS:
		return unix.ENOPROTOOPT
	case len(value) < sizes[option]:
		return unix.EINVAL
	case isStream && (option == unix.IPV6_ADD_MEMBERSHIP || option == unix.IPV6_DROP_MEMBERSHIP):
		return unix.EPROTO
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
		s.joinedOnly = n == 0
		if own, err := mldproto.FiltersOf(s.endpoint); err == nil {
			own.SetMulticastAll(!s.joinedOnly)
		}
	case unix.IPV6_MULTICAST_LOOP:
		if n != 0 && n != 1 {
			return unix.EINVAL
		}
		s.endpoint.SocketOptions().SetMulticastLoop(n == 1)
	case unix.IPV6_MULTICAST_HOPS:
		if n == -1 {
			n = 1 // the default
		}
		if n < 0 || n > math.MaxUint8 || s.endpoint.SetSockOptInt(tcpip.MulticastTTLOption, n) != nil {
			return unix.EINVAL
		}
	}
	return nil
}

// editLocked carries a request out within the guest's limits.
func (s *Socket) editLocked(r request) error {
	if err := s.openLocked(); err != nil {
		return err
	}
	before, _ := s.filters.Filter(r.nic, r.group) // If this fails, so does the request.
	growth := r.entriesAfter(before) - entries(before)
	if !s.account.take(max(growth, 0)) {
		if entries(before) == 0 {
			return unix.ENOMEM // as on Linux, when a socket has no room for a group
		}
		return unix.ENOBUFS
	}
	if err := r.apply(s.filters); err != nil {
		s.account.giveBack(max(growth, 0))
		return err
	}
	s.account.giveBack(max(-growth, 0))
	return nil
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
	case unix.IPV6_MULTICAST_LOOP:
		return oneIf(s.endpoint.SocketOptions().GetMulticastLoop()), nil
	case unix.IPV6_MULTICAST_HOPS:
		if hops, err := s.endpoint.GetSockOptInt(tcpip.MulticastTTLOption); err == nil {
			return hops, nil
		}
	}
	return 0, unix.ENOPROTOOPT
}

func (s *Socket) getFilter(question []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, err := parseRequest(unix.MCAST_JOIN_GROUP, question) // The two begin alike.
	switch {
	case err != nil:
		return nil, err
	case !r.group.IsMulticast() || r.group.Is4In6():
		return nil, unix.EINVAL
	case r.nic == 0 || s.filters == nil:
		return nil, unix.EADDRNOTAVAIL
	}
	f, err := s.filters.Filter(r.nic, r.group)
	if err != nil || entries(f) == 0 {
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
