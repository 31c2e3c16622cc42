package mldproto

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// NewProtocol is the IPv6 protocol with this package's MLD. It takes the place
// of ipv6.NewProtocol in a stack's NetworkProtocols.
func NewProtocol(s *stack.Stack) stack.NetworkProtocol {
	return newProtocol(s, ipv6.Options{}, Options{})
}

// NewProtocolWithOptions takes the place of ipv6.NewProtocolWithOptions. It
// ignores ip.MLD, and fails if [Options.Validate] does.
func NewProtocolWithOptions(ip ipv6.Options, options Options) (stack.NetworkProtocolFactory, error) {
	if err := options.Validate(); err != nil {
		return nil, err
	}
	options.SSMRanges = slices.Clone(options.SSMRanges)
	return func(s *stack.Stack) stack.NetworkProtocol { return newProtocol(s, ip, options) }, nil
}

// innerProtocol is all that netstack's IPv6 protocol implements. Netstack finds
// features by type assertion, so a method missing here turns one off in silence.
type innerProtocol interface {
	stack.MulticastForwardingNetworkProtocol
	stack.RejectIPv6WithHandler
	OnReassemblyTimeout(*stack.PacketBuffer)
	DefaultTTL() uint8
	SetDefaultTTL(uint8)
}

// protocol wraps netstack's IPv6, whose own MLD is off.
type protocol struct {
	innerProtocol
	stack   *stack.Stack
	options Options
	origin  tcpip.MonotonicTime  // the state machines' time zero
	isSSM   func(addr.Addr) bool // whether strict SSM applies to a group
	closed  atomic.Bool

	mu        sync.RWMutex
	endpoints map[tcpip.NICID]*endpoint
}

func newProtocol(s *stack.Stack, ip ipv6.Options, options Options) *protocol {
	p := &protocol{stack: s, options: options, isSSM: options.strictSSM(), origin: s.Clock().NowMonotonic(), endpoints: map[tcpip.NICID]*endpoint{}}
	ip.MLD = ipv6.MLDOptions{}
	ip.NDPDisp = newNDPHook(p, ip.NDPDisp)
	p.innerProtocol = ipv6.NewProtocolWithOptions(ip)(s).(innerProtocol) //nolint:forcetypeassert // Tested on each supported gVisor.
	return p
}

func protocolOf(s *stack.Stack) (*protocol, error) {
	p, ok := s.NetworkProtocolInstance(ipv6.ProtocolNumber).(*protocol)
	switch {
	case !ok:
		return nil, ErrNotInstalled
	case p.closed.Load():
		return nil, ErrClosed
	}
	return p, nil
}

// NewEndpoint implements stack.NetworkProtocol.
func (p *protocol) NewEndpoint(nic stack.NetworkInterface, dispatcher stack.TransportDispatcher) stack.NetworkEndpoint {
	e := newEndpoint(p, nic, dispatcher)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.endpoints[e.id] = e
	return e
}

// Close implements stack.NetworkProtocol. It sends the leaves of every NIC.
func (p *protocol) Close() {
	p.closed.Store(true)
	var wg sync.WaitGroup
	for _, e := range p.allEndpoints() {
		wg.Add(1)
		go func() { // One blocked link must not hold up the others.
			defer wg.Done()
			e.shutDown()
		}()
	}
	wg.Wait()
	p.innerProtocol.Close()
}

// endpoint returns nil for an unknown NIC.
func (p *protocol) endpoint(nic tcpip.NICID) *endpoint {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.endpoints[nic]
}

// openEndpoint is endpoint for users' calls.
func (p *protocol) openEndpoint(nic tcpip.NICID) (*endpoint, error) {
	if p.closed.Load() {
		return nil, ErrClosed
	}
	if e := p.endpoint(nic); e != nil {
		return e, nil
	}
	return nil, unknownNIC(nic)
}

func (p *protocol) allEndpoints() []*endpoint {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return slices.Collect(maps.Values(p.endpoints))
}

func (p *protocol) forget(e *endpoint) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.endpoints[e.id] == e {
		delete(p.endpoints, e.id)
	}
}

func unknownNIC(nic tcpip.NICID) error { return fmt.Errorf("%w %d", ErrUnknownNIC, nic) }
