package vxlan

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/stack"
)

// Peer is one peer of a [Hub], at one moment.
type Peer struct {
	Addr netip.Addr // in the VPN

	// Link is its link of the gateway. Removing that removes the peer until it is next heard.
	Link *stack.GatewayLink

	// LastHeard is the time of its latest frame, and is zero before the first.
	LastHeard time.Time
}

// peer is the hub's end of the link to one peer.
type peer struct {
	*endpoint
	address  netip.Addr
	roster   *roster
	receiver receiver

	// admit makes the link at its first call, and returns why that failed.
	admit     func() error
	link      atomic.Pointer[stack.GatewayLink] // nil until then
	dismissed atomic.Bool

	mu     sync.Mutex
	heard  time.Time
	expiry *time.Timer // nil until it has its link
	closed bool
}

func (p *peer) view() Peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	return Peer{Addr: p.address, Link: p.link.Load(), LastHeard: p.heard}
}

func (p *peer) receive(f frame) {
	p.mu.Lock()
	p.heard = time.Now()
	p.mu.Unlock()
	p.receiver.put(f)
}

// dismiss has the link removed, and does not wait for that.
func (p *peer) dismiss() {
	if !p.dismissed.Swap(true) {
		go func() {
			if p.admit() == nil {
				p.link.Load().Remove()
			}
		}()
	}
}

// removeWhenSilentFor removes the link on the timer's goroutine, where no other peer
// waits for it. A frame only notes the time, which is cheaper than moving a timer.
func (p *peer) removeWhenSilentFor(limit time.Duration, isPermanent func() bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return
	}
	p.expiry = time.AfterFunc(limit, func() {
		p.mu.Lock()
		left := limit - time.Since(p.heard)
		if isPermanent() {
			left = limit
		}
		if left > 0 && !p.closed {
			p.expiry.Reset(left)
		}
		p.mu.Unlock()
		if left <= 0 {
			p.link.Load().Remove()
		}
	})
}

// WritePackets implements netstack.LinkEndpoint. A hub that has stopped discards its
// links' last messages, or each link would warn of the closed socket.
func (p *peer) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	if p.tunnel.reason() != nil && !pkts.AsSlice()[0].NetworkPacketInfo.IsForwardedPacket {
		return pkts.Len(), nil
	}
	return p.endpoint.WritePackets(pkts)
}

// WriteMulticast takes a gateway's copies as IPv6 headers and payloads, which is cheaper.
func (p *peer) WriteMulticast(packets [][2][]byte) (int, tcpip.Error) {
	return p.writeEach(len(packets), func(b *batch, i int) { b.addMulticast(p.tunnel.VNI, p.tunnel.mac, packets[i][0], packets[i][1]) })
}

// Close implements netstack.LinkEndpoint. However a link is removed, it ends here.
func (p *peer) Close() {
	p.removeNIC()
	p.mu.Lock()
	if p.closed = true; p.expiry != nil {
		p.expiry.Stop()
	}
	p.mu.Unlock()
	p.remote.close()
	p.roster.remove(p)
}
