package proxy

import (
	"errors"
	"maps"
	"net"
	"net/netip"
	"sync"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// link is a link as people know it: a device from the start to the end, however often
// it vanishes, or a peer for as long as it is heard.
type link struct {
	name, role string
	label      string // in metrics

	mu         sync.Mutex
	nic        *stack.GatewayLink    // nil while the device is missing
	meter      *traffic.Meter        // the NIC's
	endpoint   netstack.LinkEndpoint // inside the meter, which for a device is a service.Endpoint
	failure    error                 // why the device could not be opened
	past       map[string]uint64     // the counts of its earlier NICs
	rates      rates
	drops      drops[mldproto.ProxyReason]
	olderQuery sighting
}

// setNIC keeps the counts of the NIC that it replaces.
func (l *link) setNIC(nic *stack.GatewayLink, meter *traffic.Meter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.past = l.countersLocked()
	if l.nic, l.meter, l.endpoint = nic, meter, nil; meter != nil {
		l.endpoint = meter.LinkEndpoint
	}
}

func (l *link) currentNIC() *stack.GatewayLink {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.nic
}

func (l *link) setFailure(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failure = err
}

// countersLocked returns the counts of all its NICs so far.
func (l *link) countersLocked() map[string]uint64 {
	counters := map[string]uint64{}
	if l.nic != nil {
		counters = control.NewProxyCounters(l.nic.ProxyLink)
		counters[control.FlowLimit] = l.meter.Evicted()
	}
	if device, ok := l.endpoint.(service.Endpoint); ok {
		maps.Copy(counters, device.NamedCounters())
	}
	return sum(counters, l.past)
}

// observe is done every second for every link, so it reads only the counters of packets.
func (l *link) observe() {
	l.mu.Lock()
	defer l.mu.Unlock()
	var c mldproto.ProxyLinkCounters
	if l.nic != nil {
		c = l.nic.Counters()
	}
	now := time.Now()
	l.rates.observe(now, c)
	l.drops.observe(now, c.Dropped)
}

// status returns all but what MLD knows, and the NIC to ask for that, which may be nil.
func (l *link) status() (control.ProxyLink, *stack.GatewayLink) {
	l.observe()
	s := control.ProxyLink{Name: l.name, Role: l.role, Problem: l.problem(), Addresses: []netip.Prefix{}, Groups: []control.ProxyGroup{}}
	l.mu.Lock()
	defer l.mu.Unlock()
	s.Counters = l.countersLocked()
	s.Drops = l.drops.describe(time.Now(), control.PacketsDropped, s.Counters)
	l.rates.describe(&s)
	if l.nic != nil {
		s.Present, s.MAC, s.MTU, s.Link.Kind = true, l.endpoint.LinkAddress().String(), int(l.endpoint.MTU()), control.KindVXLAN
	}
	if device, ok := l.endpoint.(service.Endpoint); ok {
		s.Link = device.Status()
	}
	return s, l.nic
}

func (l *link) problem() (problem *control.Problem) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch device, isOpen := l.endpoint.(service.Endpoint); {
	case isOpen:
		problem = device.Problem()
	case l.role == control.RolePeer:
	case l.failure == nil || errors.Is(l.failure, service.ErrAbsent) && !errors.As(l.failure, new(*net.OpError)):
		problem = &control.Problem{Kind: control.ProblemNoDevice, Text: "there is no device " + l.name, Hint: "the proxy takes it up as soon as it appears"}
	default:
		problem = &control.Problem{Kind: control.ProblemBadDevice, Text: l.name + " cannot be used: " + l.failure.Error(), Hint: "remove the cause; the proxy keeps trying"}
	}
	if problem != nil {
		problem.Link = l.name
	}
	return problem
}

// sum adds more to total, and returns that.
func sum(total, more map[string]uint64) map[string]uint64 {
	for name, n := range more {
		total[name] += n
	}
	return total
}
