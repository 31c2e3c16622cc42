package service

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/tapdev"
)

// sourceInterval is how often the machine's address in the VPN is looked for again.
const sourceInterval = 2 * time.Second

// VPN tells which of the machine's interfaces is the VPN's. The zero value is none.
type VPN struct {
	Own    netip.Addr // the machine's address there, if that is known
	Remote netip.Addr // another's
}

// Local is a new TAP device, which the machine's own programs take for multicast. They send
// from the machine's IPv6 address in the VPN, or while it has none, from spare.
func Local(name string, options tapdev.Options, vpn VPN, spare netip.Addr) EndpointSpec {
	return EndpointSpec{name, func() (Endpoint, error) {
		if exists, _, _ := tapdev.IsTAP(name); exists { // Opening it gives any error again.
			return nil, fmt.Errorf("--serve-local makes a device of its own, and %s exists; choose another name with --serve-local=NAME", name)
		}
		d, err := tapdev.Open(name, options)
		if err != nil {
			return nil, err
		}
		l := &local{device: device{d, control.KindLocal}, vpn: vpn, spare: spare}
		if err := l.refresh(); err != nil {
			d.Close()
			return nil, err
		}
		d.OnLinkUp(func() { _ = l.refresh() }) // Problem tells of an error.
		go l.follow()
		return l, nil
	}}
}

type local struct {
	device
	vpn   VPN
	spare netip.Addr

	mu      sync.Mutex
	seen    string // the machine's addresses when the source was chosen
	source  netip.Addr
	failure error
}

func (l *local) follow() {
	for {
		select {
		case <-l.Done():
			return
		case <-time.After(sourceInterval):
			_ = l.refresh() // Problem tells of an error.
		}
	}
}

// refresh puts back what has been deleted. It spares a machine with many interfaces the
// search, unless something has changed.
func (l *local) refresh() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	all, _ := net.InterfaceAddrs() // Without them, the source is the spare one.
	inside := l.vpn.inside()
	if seen := fmt.Sprint(inside, all); seen != l.seen {
		l.seen, l.source = seen, cmp.Or(l.vpn.ipv6Beside(inside, l.Name()), l.spare)
	}
	l.failure = l.ServeLocal(l.source)
	return l.failure
}

func (l *local) Status() control.LinkInfo {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.device.Status()
	s.Source = &control.LocalSource{Address: l.source, InVPN: l.source != l.spare}
	return s
}

func (l *local) Problem() *control.Problem {
	l.mu.Lock()
	defer l.mu.Unlock()
	if problem := l.device.Problem(); problem != nil || l.failure == nil {
		return problem
	}
	return &control.Problem{Kind: control.ProblemBadDevice, Text: l.failure.Error(), Hint: "remove the cause; the proxy keeps trying"}
}

// inside returns the machine's address in the VPN, of either version of IP, or none.
func (v VPN) inside() netip.Addr {
	if v.Own.IsValid() && !v.Own.IsUnspecified() || !v.Remote.IsValid() {
		return v.Own
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(v.Remote, 1))) // This sends nothing.
	if err != nil {
		return netip.Addr{}
	}
	defer conn.Close()
	own, _ := netip.ParseAddrPort(conn.LocalAddr().String()) // With an error, it is none.
	return own.Addr()
}

// ipv6Beside returns an address that can be routed, of the VPN's interface, which has inside.
// That is inside itself if it will do. It passes one interface over.
func (v VPN) ipv6Beside(inside netip.Addr, except string) netip.Addr {
	isRoutable := func(p netip.Prefix) bool { return p.Addr().Is6() && p.Addr().IsGlobalUnicast() }
	for _, h := range HoldersOf(inside) {
		switch first := slices.IndexFunc(h.all, isRoutable); {
		case h.Name == except || first < 0:
		case inside != v.Own && len(h.HardwareAddr) == 6 && !h.own.Contains(v.Remote.WithZone("")):
			// An Ethernet with only a route there is where packets go while the VPN is down.
		case isRoutable(h.own):
			return inside
		default:
			return h.all[first].Addr()
		}
	}
	return netip.Addr{}
}
