package daemon

import (
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"unicode"
	"unicode/utf8"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// DefaultSocket is the socket of --join and --join-file, and of commands that
// name none.
const DefaultSocket = "default"

const (
	maxSockets    = 1024
	maxSocketName = 64
	readBuffer    = 4 << 20
)

// sockets is the instance's named UDP sockets.
type sockets struct {
	host   *stack.Host
	port   uint16
	output *output // nil for none

	mu     sync.Mutex
	byName map[string]*socket
	plan   joins.Plan // as last applied to the default socket
}

type socket struct {
	name            string
	conn            *mldproto.Conn
	byHand          map[netip.Addr]struct{} // groups joined by "tapmld listen"
	received, bytes atomic.Uint64
}

func (s *sockets) init(host *stack.Host, port uint16, output *output) {
	s.host, s.port, s.output, s.byName = host, port, output, map[string]*socket{}
}

// CheckSocketName refuses names that would not print as themselves.
func CheckSocketName(name string) error {
	unprintable := func(r rune) bool { return !unicode.IsPrint(r) }
	if name == "" || len(name) > maxSocketName || !utf8.ValidString(name) || strings.ContainsFunc(name, unprintable) {
		return fmt.Errorf("socket name %.80q is not 1 to %d bytes of printable text", name, maxSocketName)
	}
	return nil
}

func listens(f mldproto.Filter) bool { return f.Mode == mldproto.ModeExclude || len(f.Sources) > 0 }

func (s *sockets) setFilter(name string, group netip.Addr, f mldproto.Filter) error {
	if err := CheckSocketName(name); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.setFilterLocked(name, group, f); err != nil {
		return err
	}
	if sock := s.byName[name]; listens(f) {
		sock.byHand[group] = struct{}{}
	} else if sock != nil {
		delete(sock.byHand, group)
	}
	return nil
}

// setFilterLocked keeps a new socket only if it then listens to something.
func (s *sockets) setFilterLocked(name string, group netip.Addr, f mldproto.Filter) error {
	if sock := s.byName[name]; sock != nil {
		return sock.conn.SetFilter(stack.NIC, group, f)
	}
	if len(s.byName) >= maxSockets && listens(f) {
		return fmt.Errorf("an instance has at most %d sockets; use one that is open", maxSockets)
	}
	conn, err := s.host.ListenUDP(s.port)
	if err != nil {
		return err
	}
	if err = conn.SetReadBuffer(readBuffer); err == nil {
		err = conn.SetFilter(stack.NIC, group, f)
	}
	if err != nil || !listens(f) {
		_ = conn.Close() // It has joined nothing.
		return err
	}
	sock := &socket{name: name, conn: conn, byHand: map[netip.Addr]struct{}{}}
	s.byName[name] = sock
	go sock.read(s.output)
	return nil
}

// groups yields every group that the socket may have a filter for.
func (s *socket) groups(plan joins.Plan) iter.Seq[netip.Addr] {
	return func(yield func(netip.Addr) bool) {
		if s.name == DefaultSocket {
			for group := range plan.All() {
				if !yield(group) {
					return
				}
			}
		}
		maps.Keys(s.byHand)(yield)
	}
}

// read runs until the host closes the socket.
func (s *socket) read(output *output) {
	payload := make([]byte, 1<<16)
	for {
		n, _, err := s.conn.ReadDatagram(payload)
		if err != nil {
			return
		}
		output.write(payload[:n])
		s.bytes.Add(uint64(n))
		s.received.Add(1)
	}
}

func (s *sockets) status() []control.Socket {
	s.mu.Lock()
	defer s.mu.Unlock()
	return control.Map(slices.Sorted(maps.Keys(s.byName)), func(name string) control.Socket {
		return control.Socket{Name: name, Received: s.byName[name].received.Load(), Bytes: s.byName[name].bytes.Load()}
	})
}
