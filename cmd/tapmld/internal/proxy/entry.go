package proxy

import (
	"errors"
	"maps"
	"sync"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// port is a link while it is in the gateway.
type port struct {
	*stack.GatewayLink
	endpoint netstack.LinkEndpoint
	device   service.Endpoint // nil for a peer
}

func (p *port) counters() map[string]uint64 {
	counters := control.NewProxyCounters(p.ProxyLink)
	if p.device != nil {
		maps.Copy(counters, p.device.NamedCounters())
	}
	return counters
}

// entry is a link as people know it: a device from the start to the end, however
// often it vanishes, or a peer for as long as it is heard.
type entry struct {
	name, role string
	rates      rates
	losses     losses[mldproto.ProxyReason]

	mu      sync.Mutex
	port    *port             // nil while the device is missing
	failure error             // why it could not be opened
	past    map[string]uint64 // the counts of its earlier ports
}

func (e *entry) setPort(p *port) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.port != nil {
		e.past = sum(e.port.counters(), e.past)
	}
	e.port = p
}

func (e *entry) setFailure(err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.failure = err
}

// read returns the port, which may be nil, and the counts of all ports so far.
func (e *entry) read() (*port, map[string]uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.port == nil {
		return nil, sum(map[string]uint64{}, e.past)
	}
	return e.port, sum(e.port.counters(), e.past)
}

// observe is done every second for every link, so it reads only the counters of packets.
func (e *entry) observe(now time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	var c mldproto.ProxyLinkCounters
	if e.port != nil {
		c = e.port.Counters()
	}
	e.rates.observe(now, c)
	e.losses.observe(now, c.Dropped)
}

func (e *entry) problem() (problem *control.Problem) {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case e.port != nil && e.port.device != nil:
		problem = e.port.device.Problem()
	case e.role == control.RolePeer:
	case e.failure == nil || errors.Is(e.failure, service.ErrAbsent):
		problem = &control.Problem{Kind: control.ProblemNoDevice, Text: "there is no device " + e.name, Hint: "the proxy takes it up as soon as it appears"}
	default:
		problem = &control.Problem{Kind: control.ProblemBadDevice, Text: e.name + " cannot be used: " + e.failure.Error(), Hint: "remove the cause; the proxy keeps trying"}
	}
	if problem != nil {
		problem.Link = e.name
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
