package service

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// socketBuffer lets a burst wait for its reader, or for the VPN. The system may give less.
const socketBuffer = 4 << 20

// ListenVXLAN opens the socket of a hub or a peer, and describes it.
func ListenVXLAN(address netip.AddrPort, options vxlan.Options) (*net.UDPConn, control.Tunnel, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
	switch {
	case isInUse(err):
		return nil, control.Tunnel{}, fmt.Errorf("%w; a hub and its peers use the same port, so on one machine each needs an address of its own, given to --peers or --local", err)
	case isNotLocal(err), err != nil && lacksZone(address.Addr()):
		return nil, control.Tunnel{}, absent{fmt.Errorf("%w; give an address that this machine has, and bring the VPN up first; --wait waits for that", err)}
	case err != nil:
		return nil, control.Tunnel{}, err
	}
	_, _ = conn.SetReadBuffer(socketBuffer), conn.SetWriteBuffer(socketBuffer) // The default sizes work too.
	return conn, control.Tunnel{Local: address, VNI: options.VNI}, nil
}

// Peer is a link to a hub. With no local address, the system chooses one.
func Peer(hub netip.AddrPort, local netip.Addr, options vxlan.Options) EndpointSpec {
	return EndpointSpec{"hub", func() (Endpoint, error) {
		conn, tunnel, err := listenAsPeer(hub, local, options)
		if err != nil {
			return nil, err
		}
		link, err := vxlan.NewLink(conn, hub, options)
		if err != nil {
			return nil, errors.Join(err, conn.Close())
		}
		tunnel.Hub = &hub
		return &peer{Link: link, tunnel: tunnel}, nil
	}}
}

// listenAsPeer lets people try a hub and its peers on one machine: for a hub on IPv4's
// loopback, each peer takes the next address there that is free.
func listenAsPeer(hub netip.AddrPort, local netip.Addr, options vxlan.Options) (conn *net.UDPConn, tunnel control.Tunnel, err error) {
	listen := func(a netip.Addr) { conn, tunnel, err = ListenVXLAN(netip.AddrPortFrom(a, hub.Port()), options) }
	switch {
	case local.IsValid():
		listen(local)
	case hub.Addr().Is6():
		listen(netip.IPv6Unspecified())
	case !hub.Addr().IsLoopback():
		listen(netip.IPv4Unspecified())
	default:
		for a := hub.Addr().Next(); ; a = a.Next() {
			if listen(a); isNotLocal(err) {
				return nil, tunnel, fmt.Errorf("a peer on the hub's machine needs an address of its own, and there is no %v; on macOS, add it with: sudo ifconfig lo0 alias %[1]v", a)
			} else if !isInUse(err) || a.As4()[3] >= 254 {
				break
			}
		}
	}
	return conn, tunnel, err
}

type peer struct {
	*vxlan.Link
	tunnel control.Tunnel

	mu       sync.Mutex
	failures uint64    // the writes that had failed at the last look
	failed   time.Time // when they were last seen to grow
}

func (p *peer) Status() control.LinkInfo {
	tunnel := p.tunnel.With(p.Counters())
	return control.LinkInfo{Kind: control.KindVXLAN, Tunnel: &tunnel}
}

func (p *peer) NamedCounters() map[string]uint64 { return control.NewTunnelCounters(p.Counters()) }

// unreachableFor is how long a failed write counts. A keepalive is tried twice in that time.
const unreachableFor = 9 * time.Second

// Problem does not count silence, as a hub may be silent for as long as its query interval.
func (p *peer) Problem() *control.Problem {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := p.Counters()
	if c.WriteErrors > p.failures {
		p.failures, p.failed = c.WriteErrors, time.Now()
	}
	if time.Since(p.failed) > unreachableFor || !isUnreachable(c.LastError) {
		return nil
	}
	return &control.Problem{Kind: control.ProblemLinkDown, Text: "the hub cannot be sent to: " + c.LastError.Error(), Hint: "bring the VPN up, and check the address given to --hub"}
}
