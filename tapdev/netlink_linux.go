package tapdev

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// maxMessage is room for the kernel's description of a link. Of a longer one, we
// use the attributes that fit.
const maxMessage = 16 << 10

// routeSocket asks the kernel about links, and changes them. It hears no events, so
// each answer is the next message, and cannot be crowded out. One goroutine uses it
// at a time.
type routeSocket struct{ descriptor }

func newRouteSocket() (*routeSocket, error) {
	socket, err := newSocket(unix.AF_NETLINK, unix.NETLINK_ROUTE, "routing socket")
	if err != nil {
		return nil, fmt.Errorf("open a routing socket: %w", err)
	}
	return &routeSocket{socket}, nil
}

// call sends a request, and returns the body of its one answer. A request that has
// no answer of its own needs the flag NLM_F_ACK.
func (s *routeSocket) call(kind, flags uint16, parts ...[]byte) ([]byte, error) {
	request := append(make([]byte, unix.SizeofNlMsghdr), slices.Concat(parts...)...)
	binary.NativeEndian.PutUint32(request, uint32(len(request)))
	binary.NativeEndian.PutUint16(request[4:], kind)
	binary.NativeEndian.PutUint16(request[6:], unix.NLM_F_REQUEST|flags)
	if _, err := s.Write(request); err != nil {
		return nil, err
	}
	answer := make([]byte, maxMessage)
	n, err := s.Read(answer)
	if err != nil {
		return nil, err
	}
	kind, body := splitMessage(answer[:n])
	if kind == unix.NLMSG_ERROR && asNumber(body) != 0 {
		return nil, unix.Errno(-asNumber(body))
	}
	return body, nil
}

func splitMessage(b []byte) (kind uint16, body []byte) {
	if len(b) < unix.SizeofNlMsghdr {
		return unix.NLMSG_NOOP, nil
	}
	return binary.NativeEndian.Uint16(b[4:]), b[unix.SizeofNlMsghdr:]
}

func align(size int) int { return (size + 3) &^ 3 }

func attribute(kind uint16, value []byte) []byte {
	size := unix.SizeofRtAttr + len(value)
	b := make([]byte, align(size))
	binary.NativeEndian.PutUint16(b, uint16(size))
	binary.NativeEndian.PutUint16(b[2:], kind)
	copy(b[unix.SizeofRtAttr:], value)
	return b
}

func number[T ~int32 | ~uint32](kind uint16, value T) []byte {
	return attribute(kind, binary.NativeEndian.AppendUint32(nil, uint32(value)))
}

// find returns the value at a path of nested attributes, or nil.
func find(b []byte, path ...uint16) []byte {
	for len(path) > 0 {
		if len(b) < unix.SizeofRtAttr {
			return nil
		}
		switch size := int(binary.NativeEndian.Uint16(b)); {
		case size < unix.SizeofRtAttr || size > len(b):
			return nil
		case binary.NativeEndian.Uint16(b[2:])&^unix.NLA_F_NESTED == path[0]:
			b, path = b[unix.SizeofRtAttr:size], path[1:]
		default:
			b = b[min(align(size), len(b)):]
		}
	}
	return b
}

// asNumber reads a value of one byte or four. A missing value is zero.
func asNumber(value []byte) int32 {
	switch {
	case len(value) >= 4:
		return int32(binary.NativeEndian.Uint32(value))
	case len(value) == 1:
		return int32(value[0])
	default:
		return 0
	}
}

func asText(value []byte) string { return strings.TrimRight(string(value), "\x00") }
