package model

import (
	"fmt"
	"io"
	"log/slog"
	"math/rand"
	"net/netip"
	"runtime"
	"strings"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"
	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
)

const (
	port = 5000

	markerNIC  tcpip.NICID = 3 // see checkDelivery
	missingNIC tcpip.NICID = 9
)

// host is a stack with the product, side by side with its model.
type host struct {
	t          *rapid.T
	options    mldproto.Options
	seen       tally
	story      []string
	goroutines int // before the stack was made

	clock   *clock
	stack   *stack.Stack
	nics    []*nic
	sockets []*socket

	plain     tcpip.Endpoint // a netstack socket on the port, with no filter
	marker    *link
	datagrams uint16
}

type nic struct {
	id      tcpip.NICID
	link    *link
	product *mldproto.Interface
	model   *listener
	joins   map[netip.Addr]int // through Stack.JoinGroup
	sent    []message          // since a step last emptied it
}

// filterCalls is what Conn and Handle have in common.
type filterCalls interface {
	JoinGroup(nic tcpip.NICID, group netip.Addr) error
	LeaveGroup(nic tcpip.NICID, group netip.Addr) error
	JoinSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error
	LeaveSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error
	ExcludeSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error
	IncludeSourceSpecificGroup(nic tcpip.NICID, group, source netip.Addr) error
	SetFilter(nic tcpip.NICID, group netip.Addr, f mldproto.Filter) error
	Filter(nic tcpip.NICID, group netip.Addr) (mldproto.Filter, error)
	Close() error
}

type socket struct {
	name    string
	product filterCalls
	filters map[tcpip.NICID]map[netip.Addr]filter
	closed  bool
}

func newHost(t *rapid.T, options mldproto.Options, mtu int, seed int64, seen tally) *host {
	h := &host{t: t, options: options, seen: seen, clock: &clock{}, marker: newLink(mtu), goroutines: runtime.NumGoroutine()}
	h.tell("options %+v, MTU %d", options, mtu)
	options.Logger = slog.New(slog.NewTextHandler(io.Discard, nil))
	protocol, err := mldproto.NewProtocolWithOptions(ipv6.Options{}, options)
	h.must(err)
	h.stack = stack.New(stack.Options{
		NetworkProtocols:   []stack.NetworkProtocolFactory{protocol},
		TransportProtocols: []stack.TransportProtocolFactory{udp.NewProtocol},
		Clock:              h.clock,
		RandSource:         rand.NewSource(seed),
		SecureRNG:          rand.New(rand.NewSource(seed)),
	})
	t.Cleanup(func() {
		h.stack.Close()
		h.stack.Wait()
		h.join()
	})

	h.mustNetstack(h.stack.CreateNIC(markerNIC, h.marker))
	for _, id := range []tcpip.NICID{1, 2} {
		n := &nic{id: id, link: newLink(mtu), model: newListener(options, mtu, seen), joins: map[netip.Addr]int{}}
		h.mustNetstack(h.stack.CreateNIC(id, n.link))
		n.product, err = mldproto.InterfaceOf(h.stack, id)
		h.must(err)
		h.nics = append(h.nics, n)
	}

	plain, netstackErr := h.stack.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, &waiter.Queue{})
	h.mustNetstack(netstackErr)
	t.Cleanup(plain.Close)
	plain.SocketOptions().SetReuseAddress(true)
	h.mustNetstack(plain.Bind(tcpip.FullAddress{Port: port}))
	h.plain = plain

	h.sockets = []*socket{h.open("conn A", false), h.open("conn B", false), h.open("handle", true)}
	return h
}

func (h *host) open(name string, handle bool) *socket {
	s := &socket{name: name, filters: map[tcpip.NICID]map[netip.Addr]filter{1: {}, 2: {}}}
	var err error
	if handle {
		s.product, err = mldproto.NewHandle(h.stack)
	} else {
		s.product, err = mldproto.ListenUDP(h.stack, port)
	}
	h.must(err)
	h.must(s.product.JoinGroup(markerNIC, allNodes))
	return s
}

// tell adds a line to the story that a failure prints.
func (h *host) tell(format string, args ...any) {
	h.story = append(h.story, fmt.Sprintf("%14v  ", h.clock.elapsed())+fmt.Sprintf(format, args...))
}

func (h *host) failf(format string, args ...any) {
	h.t.Helper()
	// The order of records varies, and rapid shrinks only an error that repeats.
	h.t.Logf("what happened:\n%s", strings.Join(h.story, "\n"))
	h.t.Fatalf("at %v: %s", h.clock.elapsed(), fmt.Sprintf(format, args...))
}

func (h *host) must(err error) {
	h.t.Helper()
	if err != nil {
		h.failf("%v", err)
	}
}

func (h *host) mustNetstack(err tcpip.Error) {
	h.t.Helper()
	if err != nil {
		h.failf("%v", err)
	}
}

func (h *host) agree(n *nic, err error) {
	h.t.Helper()
	if err != nil {
		h.failf("NIC %d: %v", n.id, err)
	}
}

// recombine gives the model the interface state that follows from all joins of group.
func (h *host) recombine(n *nic, group netip.Addr) {
	var filters []filter
	for _, s := range h.sockets {
		filters = append(filters, s.filters[n.id][group])
	}
	if n.joins[group] > 0 || group == allNodes || group == solicitedNode && n.model.address == linkLocal {
		filters = append(filters, anySource)
	}
	n.model.listen(group, filters)
}

// collect decodes what n has sent since the last call.
func (h *host) collect(n *nic) []message {
	var sent []message
	for _, packet := range n.link.collect() {
		m, err := decode(packet)
		if err != nil {
			h.failf("NIC %d sent %x: %v", n.id, packet, err)
		}
		h.tell("    NIC %d sends %v", n.id, m)
		sent = append(sent, m)
	}
	n.sent = append(n.sent, sent...)
	h.join()
	return sent
}

// join waits for the goroutines that a call has left behind, as Close does for a
// moment, so that the clock never moves under them.
func (h *host) join() {
	for start := time.Now(); runtime.NumGoroutine() > h.goroutines; runtime.Gosched() {
		if time.Since(start) > time.Minute {
			h.failf("a goroutine does not end")
		}
	}
}

// settle runs the timers that are due, and shows the model all that was sent.
func (h *host) settle() {
	h.join()
	for fired := 0; h.clock.fire(); fired++ {
		if fired > 1000 {
			h.failf("timers keep firing though no time passes")
		}
	}
	for _, n := range h.nics {
		h.agree(n, n.model.observe(h.collect(n)))
		h.agree(n, n.model.missed(n.model.now+1))
	}
}

// wait lets d pass, one timer at a time.
func (h *host) wait(d time.Duration) {
	h.tell("wait %v", d)
	for end := h.clock.elapsed() + d; h.clock.elapsed() < end; {
		now := h.clock.skip(end)
		for _, n := range h.nics {
			h.agree(n, n.model.elapse(now))
		}
		h.settle()
	}
}
