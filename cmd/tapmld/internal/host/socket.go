package host

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

const (
	maxSocketName = 64
	readBuffer    = 4 << 20
)

// A Conn cannot say that its queue is empty, so at the end it is read until its
// deadline has passed several times in a row. Once could be a pause of the process.
const (
	lastReadsPatience = 10 * time.Millisecond
	lastReadsTimeouts = 3
)

// CheckSocketName refuses names that would not print as themselves.
func CheckSocketName(name string) error {
	unprintable := func(r rune) bool { return !unicode.IsPrint(r) }
	if name == "" || len(name) > maxSocketName || !utf8.ValidString(name) || strings.ContainsFunc(name, unprintable) {
		return fmt.Errorf("socket name %.80q is not 1 to %d bytes of printable text", name, maxSocketName)
	}
	return nil
}

// socket is what users know by one name: a UDP socket for each port in use. RTP
// channels have one of their own, so a datagram needs no look-up to be stripped.
type socket struct {
	conns           map[joins.Port]*conn
	received, bytes atomic.Uint64
	readers         sync.WaitGroup
}

type conn struct {
	*mldproto.Conn
	groups int
}

// open makes sure that the socket has port.
func (s *socket) open(host *stack.Host, port joins.Port, output *output) error {
	if s.conns[port] != nil {
		return nil
	}
	c, err := host.ListenUDP(port.Number)
	if err != nil {
		return err
	}
	s.conns[port] = &conn{Conn: c}
	s.readers.Add(1)
	go s.read(c, port, output)
	return c.SetReadBuffer(readBuffer)
}

// read runs until c is closed, or has been given a deadline and is empty. It is woken only
// while the output is behind: otherwise the link's own goroutine does the work.
func (s *socket) read(c *mldproto.Conn, port joins.Port, output *output) {
	defer s.readers.Done()
	payload := make([]byte, 1<<16)
	var duplicates traffic.Duplicates
	handle := func(payload []byte, d mldproto.Datagram, canWait bool) {
		output.write(d, port, payload, &duplicates, canWait)
		s.bytes.Add(uint64(len(payload)))
		s.received.Add(1)
	}
	c.Divert(func(payload []byte, d mldproto.Datagram) bool {
		if output.mayWait() {
			return false
		}
		handle(payload, d, false)
		return true
	})
	for timeouts := 0; timeouts < lastReadsTimeouts; {
		n, datagram, err := c.ReadDatagram(payload)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			timeouts++
			_ = c.SetReadDeadline(time.Now().Add(lastReadsPatience)) // If c is closed, the next read says so.
			continue
		} else if err != nil {
			return
		}
		timeouts = 0
		handle(payload[:n], datagram, true)
	}
}

// set takes up the new filters before it drops the old, so that the link sees no
// leave when a group only moves to another port.
func (s *socket) set(group netip.Addr, old, next joins.Wants) error {
	for _, w := range next {
		if err := s.conns[w.Port].SetFilter(stack.NIC, group, w.Filter); err != nil {
			return err
		}
	}
	for _, w := range old {
		if _, kept := next.On(w.Port); !kept {
			if err := s.conns[w.Port].SetFilter(stack.NIC, group, mldproto.Include()); err != nil {
				return err
			}
		}
	}
	return nil
}

// closeUnused closes the ports that have no group, except for keep.
func (s *socket) closeUnused(keep joins.Port) {
	for port, c := range s.conns {
		if c.groups == 0 && port != keep {
			_ = c.Close() // It fails only if the host has closed it.
			delete(s.conns, port)
		}
	}
}
