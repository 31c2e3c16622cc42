package traffic

import (
	"strings"
	"sync"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// writes passes on each write.
type writes chan string

func (w writes) Write(b []byte) (int, error) {
	w <- string(b)
	return len(b), nil
}

// lingering is the Owner of packets from a link that can let them wait.
type lingering struct {
	tcpip.PacketOwner
	asked   time.Duration
	several bool
	atEnd   []func()
}

func (l *lingering) AtEnd(f func()) bool {
	l.atEnd = append(l.atEnd, f)
	return l.several
}

func (l *lingering) Linger(d time.Duration) bool {
	l.asked = d
	return true
}

type nowhere struct{ stack.NetworkDispatcher }

func (nowhere) DeliverNetworkPacket(tcpip.NetworkProtocolNumber, *stack.PacketBuffer) {}

// ask returns for how long b lets a packet's link linger.
func ask(b *Batch) time.Duration {
	owner := new(lingering)
	owner.deliver(b)
	return owner.asked
}

func (l *lingering) deliver(b *Batch) {
	link, pkt := channel.New(0, 1500, ""), stack.NewPacketBuffer(stack.PacketBufferOptions{})
	defer pkt.DecRef()
	b.Wrap(link).Attach(nowhere{})
	pkt.Owner = l
	link.InjectInbound(0, pkt)
}

func TestABurstIsOneWrite(t *testing.T) {
	w, taken, b := make(writes, 9), "", NewBatch(time.Hour)
	s := NewSpool(eager{stream{Writer: w}, &taken}, 100, func(err error) { t.Error(err) })
	s.HoldBack(b)
	must(t, s.Start())
	for range 2 {
		burst := &lingering{several: true}
		for _, piece := range []string{"a", "b", "c"} {
			time.Sleep(10 * time.Millisecond) // A spool that had been woken would write now.
			burst.deliver(b)
			s.Add(nil, []byte(piece))
		}
		if len(burst.atEnd) != 1 || taken != "" {
			t.Fatalf("%d calls wait for the end, and %q is written", len(burst.atEnd), taken)
		}
		burst.atEnd[0]()
		select {
		case got := <-w:
			if got != "abc" {
				t.Errorf("wrote %q", got)
			}
		case <-time.After(30 * time.Second):
			t.Fatal("the end of the burst wakes nobody")
		}
	}
	if must(t, s.Close()); s.filled.reader != nil {
		t.Error("the spool's pipe is still open")
	}
}

func TestAWakeUpEndsOneWaitAndNoMore(t *testing.T) {
	var (
		mu    sync.Mutex
		w     = wakeup{cond: sync.Cond{L: &mu}}
		waits = make(chan struct{})
	)
	w.usePipe()
	defer w.close()
	often := func() {
		for range 1000 {
			w.signalSoon()
		}
	}
	for _, signal := range []func(){w.signal, often, w.signal} {
		mu.Lock()
		go func() {
			defer func() { mu.Unlock(); waits <- struct{}{} }()
			w.wait()
		}()
		select {
		case <-waits:
			t.Fatal("a wait ends with no signal")
		case <-time.After(20 * time.Millisecond):
		}
		mu.Lock()
		signal()
		mu.Unlock()
		<-waits
	}
}

func TestWhatEndsASpoolsWaitForMore(t *testing.T) {
	for name, c := range map[string]struct {
		limit time.Duration
		end   func(*Spool)
		want  string
	}{
		"the time":           {50 * time.Millisecond, func(*Spool) {}, "a"},
		"half of its room":   {time.Hour, func(s *Spool) { s.Add(nil, []byte("bcde")) }, "abcde"},
		"the end of the run": {time.Hour, func(s *Spool) { s.Add(nil, []byte("b")); must(t, s.Close()) }, "ab"},
	} {
		w := make(writes, 9)
		s := NewSpool(stream{Writer: w}, 10, func(err error) { t.Error(err) })
		s.HoldBack(NewBatch(c.limit))
		must(t, s.Start())
		s.Add(nil, []byte("a"))
		time.Sleep(10 * time.Millisecond) // A spool that held nothing would write now.
		c.end(s)
		select {
		case got := <-w:
			if got != c.want {
				t.Errorf("%s: wrote %q, want %q", name, got, c.want)
			}
		case <-time.After(30 * time.Second):
			t.Errorf("%s does not end it", name)
		}
		must(t, s.Close())
	}
}

func TestDatagramsWaitInTheLinkOrInTheSpoolButNotInBoth(t *testing.T) {
	const limit = 30 * time.Millisecond
	b := NewBatch(limit)
	if before, asked := b.wait(), ask(b); before != limit || asked != limit || b.wait() != 0 {
		t.Errorf("a spool waits for %v, the link for %v, and a spool then for %v", before, asked, b.wait())
	}
	start := time.Now()
	if b.End(); time.Since(start) < limit || ask(b) != 0 {
		t.Error("at the end, datagrams may be left in the link")
	}
}

func TestAddDoesNotWaitForAFullSpool(t *testing.T) {
	w := make(writes, 9)
	s := NewSpool(stream{Writer: w}, 4, func(err error) { t.Error(err) })
	for i := range 5 {
		if full := s.IsFull(); full != (i == 4) {
			t.Errorf("with %d bytes, full is %t", i, full)
		}
		s.Add(nil, []byte("a"))
	}
	must(t, s.Start())
	if must(t, s.Close()); <-w != strings.Repeat("a", 5) {
		t.Error("a piece is missing")
	}
}

// eager takes any piece at once, while its ordinary writes wait to be received.
type eager struct {
	stream
	taken *string
}

func (e eager) writeNow(b []byte) int {
	if string(b) == "slow" {
		return 0
	}
	*e.taken += string(b)
	return len(b)
}

func TestNoPieceIsWrittenAheadOfOneThatWaits(t *testing.T) {
	w, taken := make(writes), ""
	s := NewSpool(eager{stream{Writer: w}, &taken}, 100, func(err error) { t.Error(err) })
	must(t, s.Start())
	for _, piece := range []string{"a", "slow", "b", "c"} {
		s.Add(nil, []byte(piece))
		time.Sleep(10 * time.Millisecond)
	}
	if taken != "a" {
		t.Fatalf("%q was written at once", taken)
	}
	for rest := ""; rest != "slowbc"; {
		rest += <-w
	}
	must(t, s.Close())
}
