package vxlan

import (
	"fmt"
	"net"
	"net/netip"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Link is a peer's link to its hub. Give it to stack.New, or to a gateway as its
// upstream link. It is safe for concurrent use.
type Link struct {
	*endpoint
	announcer announcer
	closing   sync.Once
}

var _ netstack.LinkEndpoint = (*Link)(nil)

// NewLink returns a link that sends to hub and hears nobody else. The hub answers to
// its own port, so conn must listen on that too. The link owns conn, unless the call fails.
func NewLink(conn net.PacketConn, hub netip.AddrPort, options Options) (*Link, error) {
	t, err := newTunnel(conn, options)
	if err != nil {
		return nil, err
	}
	address := hub.Addr().Unmap()
	if !isNode(address) {
		return nil, fmt.Errorf("the hub needs a unicast address, not %v", address)
	}
	if hub.Port() != t.socket.port {
		return nil, fmt.Errorf("the hub is on port %d and this peer on port %d, but they must use the same", hub.Port(), t.socket.port)
	}
	l := &Link{endpoint: newEndpoint(t, address), announcer: announcer{clock: tcpip.NewStdClock()}}
	t.start(l)
	return l, nil
}

func (l *Link) hears(from netip.Addr) bool { return from == l.remote.addrPort.Addr() }

func (l *Link) receive(_ netip.Addr, f frame) {
	if interval, ok := generalQueryInterval(f.ip()); ok {
		l.announcer.queried(interval)
	}
	l.deliver(f)
}

// OnLinkUp has f called whenever the hub may not know this peer: when its first Query
// does not come, or a later one is overdue. Package stack uses this by itself. In a
// netstack of your own, give it mldproto's Interface.Announce.
func (l *Link) OnLinkUp(f func()) { l.announcer.subscribe(f) }

// Counters returns what the link has counted since it was made.
func (l *Link) Counters() Counters { return l.tunnel.tally.get() }

// Done is closed when the link stops working: it was closed, or a read failed.
func (l *Link) Done() <-chan struct{} { return l.tunnel.done }

// Err returns nil until Done is closed, and then [net.ErrClosed] or the read's error.
func (l *Link) Err() error { return l.tunnel.reason() }

// Close takes the link out of its stack, which sends the leaves, and then closes the
// PacketConn. Closing the stack does the same. Neither may be done while handling one
// of the link's packets.
func (l *Link) Close() {
	l.removeNIC()
	l.closing.Do(func() {
		l.announcer.stop()
		l.tunnel.close()
	})
}
