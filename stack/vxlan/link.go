package vxlan

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Link is a peer's link to its hub. Give it to stack.New, or to a gateway as its
// upstream link. It is safe for concurrent use.
type Link struct {
	*endpoint
	announcer announcer
	guard     leakGuard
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
	if hub.Port() != t.socket.local.Port() {
		return nil, fmt.Errorf("the hub is on port %d and this peer on port %d, but they must use the same", hub.Port(), t.socket.local.Port())
	}
	l := &Link{endpoint: newEndpoint(t, withZoneAsRead(address, conn)), announcer: announcer{clock: tcpip.NewStdClock()}}
	t.start(l)
	go l.keepAlive()
	return l, nil
}

// withZoneAsRead returns an address as conn's reads give it. Package net names an
// interface that may have been given by its number.
func withZoneAsRead(a netip.Addr, conn net.PacketConn) netip.Addr {
	if _, ordinary := conn.(*net.UDPConn); !ordinary {
		return a
	}
	if !a.IsLinkLocalUnicast() {
		return a.WithZone("")
	}
	if index, err := strconv.Atoi(a.Zone()); err == nil {
		if device, err := net.InterfaceByIndex(index); err == nil {
			return a.WithZone(device.Name)
		}
	}
	return a
}

// keepaliveInterval and the 10 s that a hub may allow for its first Query's answer are
// together under 15 s.
const keepaliveInterval = 4 * time.Second

// keepAlive shows this peer to a hub that has restarted, and its new address to any hub.
func (l *Link) keepAlive() {
	for datagram := l.tunnel.keepalive(); l.tunnel.sleep(keepaliveInterval); {
		if l.IsAttached() {
			_ = l.write(datagram) // It is counted.
		}
	}
}

func (l *Link) hears(from netip.Addr) bool { return from == l.remote.addrPort.Addr() }

// WritePackets implements netstack.LinkEndpoint. On an ordinary socket of Linux, what a
// gateway forwards takes a default route only once the hub has been heard that way.
func (l *Link) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	if pkts.Len() > 0 && pkts.AsSlice()[0].NetworkPacketInfo.IsForwardedPacket && !l.guard.allows(l.tunnel.socket, l.remote.addrPort.Addr()) {
		l.tunnel.tally.drop(func(c *Counters) { c.WriteErrors, c.LastError = c.WriteErrors+1, errOutsideVPN })
		return 0, &tcpip.ErrClosedForSend{}
	}
	return l.endpoint.WritePackets(pkts)
}

func (l *Link) receive(a arrival, f frame) {
	l.guard.heard(a.address)
	if interval, ok := generalQueryInterval(f.ip()); ok {
		l.announcer.queried(interval)
	}
	l.deliver(buffer.NewViewWithData(f))
}

// OnLinkUp has f called whenever the hub may not know this peer: when its first Query
// does not come, or a later one is overdue. Package stack uses this by itself. In a
// netstack of your own, give it mldproto's Interface.Announce.
func (l *Link) OnLinkUp(f func()) { l.announcer.subscribe(f) }

// Counters returns what the link has counted since it was made.
func (l *Link) Counters() Counters { return l.tunnel.tally.get() }

// Done is closed when the link stops working: it was closed, or its PacketConn has
// failed for good.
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
