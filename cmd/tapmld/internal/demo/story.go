package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

const (
	// burst is how many datagrams each source sends at each step.
	burst = 20

	// quiet is longer than any silence within one exchange, and than the querier
	// takes to prune after its last Query.
	quiet = 3 * lastListenerInterval
)

type step struct {
	title  string
	act    func(*mldproto.Conn) error
	wanted []netip.Addr
}

var steps = []step{
	{"Join source A", func(c *mldproto.Conn) error { return c.JoinSourceSpecificGroup(stack.NIC, group, sourceA) }, []netip.Addr{sourceA}},
	{"Add source B", func(c *mldproto.Conn) error { return c.JoinSourceSpecificGroup(stack.NIC, group, sourceB) }, sources},
	{"Drop source A", func(c *mldproto.Conn) error { return c.LeaveSourceSpecificGroup(stack.NIC, group, sourceA) }, []netip.Addr{sourceB}},
	{"Leave the group", func(c *mldproto.Conn) error { return c.LeaveGroup(stack.NIC, group) }, nil},
}

type story struct {
	network
	w      io.Writer
	meter  *traffic.Meter
	conn   *mldproto.Conn
	events <-chan mldproto.Event
}

// tell plays the steps on n, and closes it.
func tell(ctx context.Context, w io.Writer, n network) error {
	defer n.close()
	s := story{network: n, w: w, meter: traffic.NewMeter(n.link, traffic.NewFlowBudget(16))}
	host, err := stack.New(s.meter, stack.Options{
		Addresses: []netip.Prefix{hostAddress},
		SkipDAD:   true,
		MLD:       mldproto.Options{UnsolicitedReportInterval: reportInterval},
	})
	if err != nil {
		return err
	}
	defer host.Close()
	if s.conn, err = host.ListenUDP(port); err != nil {
		return err
	}
	s.events = host.MLD().Events(ctx)

	fmt.Fprintf(w, "%s\nSources A (%v) and B (%v) both send to %v.\n", n.description, sourceA, sourceB, group)
	fmt.Fprintf(w, "\n0. The querier (%v) starts, and the host (%v) answers\n", querierAddress.Addr(), hostAddress.Addr())
	if err := n.startQuerier(); err != nil {
		return err
	}
	if err := s.printMessages(); err != nil {
		return err
	}
	for i, step := range steps {
		fmt.Fprintf(w, "\n%d. %s\n", i+1, step.title)
		if err := s.play(step); err != nil {
			return fmt.Errorf("step %d of the demo: %w", i+1, err)
		}
	}
	fmt.Fprintln(w, "\nAt every step, just the wanted sources reached the host.")
	return nil
}

func (s *story) play(step step) error {
	if err := step.act(s.conn); err != nil {
		return err
	}
	if err := s.printMessages(); err != nil {
		return err
	}
	before := s.onLink()
	for range burst {
		for _, source := range sources {
			if err := s.send(source, []byte("tapmld demo")); err != nil {
				return err
			}
		}
	}
	read, err := s.readAll()
	if err != nil {
		return err
	}

	after := s.onLink()
	for i, source := range sources {
		onLink, want := after[source]-before[source], 0
		if slices.Contains(step.wanted, source) {
			want = burst
		}
		fmt.Fprintf(s.w, "   from %c (%v): %d sent, %2d on the host's link, %2d received\n", 'A'+i, source, burst, onLink, read[source])
		if onLink != want || read[source] != want {
			err = fmt.Errorf("%d datagrams should have come from %v", want, source)
		}
	}
	return err
}

// printMessages prints the host's MLD messages and the querier's Queries until
// the link falls quiet.
func (s *story) printMessages() error {
	silence := time.NewTimer(quiet)
	defer silence.Stop()
	for {
		select {
		case <-silence.C:
			return nil
		case ev, ok := <-s.events:
			if !ok {
				return errors.New("interrupted")
			}
			if ev.Kind == mldproto.EventSent || ev.Message.Type == mldproto.MessageQuery {
				fmt.Fprintf(s.w, "   %v\n", ev.Message)
				silence.Reset(quiet)
			}
		}
	}
}

// readAll counts datagrams by source until no more come.
func (s *story) readAll() (map[netip.Addr]int, error) {
	counts := map[netip.Addr]int{}
	for payload := make([]byte, 64); ; {
		if err := s.conn.SetReadDeadline(time.Now().Add(quiet / 2)); err != nil {
			return nil, err
		}
		_, datagram, err := s.conn.ReadDatagram(payload)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return counts, nil
		} else if err != nil {
			return nil, err
		}
		counts[datagram.Source.Addr()]++
	}
}

func (s *story) onLink() map[netip.Addr]int {
	counts := map[netip.Addr]int{}
	flows := s.meter.Flows()
	for _, f := range flows {
		counts[f.Source] += int(f.Packets)
	}
	return counts
}
