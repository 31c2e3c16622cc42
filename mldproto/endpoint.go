package mldproto

import (
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/listener"
	"github.com/tapmld/tapmld/mldproto/internal/router"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// innerEndpoint is all that netstack's IPv6 endpoint implements; see
// innerProtocol.
type innerEndpoint interface {
	stack.AddressableEndpoint
	stack.DuplicateAddressDetector
	stack.GroupAddressableEndpoint
	stack.LinkAddressResolver
	stack.LinkResolvableNetworkEndpoint
	stack.MulticastForwardingNetworkEndpoint
	stack.NDPEndpoint
	ipv6.MLDEndpoint
	ipv6.NDPEndpoint
	SetDeprecated(tcpip.Address, bool) tcpip.Error
}

// endpoint is IPv6 on one NIC: netstack's endpoint, and the two state machines
// on one timer.
//
// Locks are taken in this order: configMu or attachMu, the inner endpoint's,
// mu, then tableMu or a Router's. So the inner endpoint is never called with mu
// held. Neither is the link, nor the logger.
type endpoint struct {
	innerEndpoint
	protocol   *protocol
	nic        stack.NetworkInterface
	id         tcpip.NICID
	dispatcher stack.TransportDispatcher
	loopback   bool
	netstats   netstats

	configMu sync.Mutex // orders the calls that reconfigure the inner endpoint
	attachMu sync.Mutex // orders our joins and leaves of the inner endpoint

	// What the data path reads has a lock of its own, so that a datagram never
	// waits for protocol work. Writers of table and sockets hold mu too.
	tableMu  sync.RWMutex
	table    *filter.Table
	sockets  map[*socket]*filter.Socket
	attached map[addr.Addr]bool // see setAttached

	filtered atomic.Uint64 // Counters.DatagramsFiltered

	mu          sync.Mutex
	listener    *listener.Listener
	router      *Router // nil while the role is off
	routerStats router.Stats
	enabled     bool
	closed      bool
	addresses
	sender
	observers
}

func newEndpoint(p *protocol, nic stack.NetworkInterface, dispatcher stack.TransportDispatcher) *endpoint {
	e := &endpoint{
		protocol:   p,
		nic:        nic,
		dispatcher: dispatcher,
		id:         nic.ID(),
		loopback:   nic.IsLoopback(),
		table:      filter.NewTable(p.options.filterConfig(p.isSSM)),
		sockets:    map[*socket]*filter.Socket{},
		attached:   map[addr.Addr]bool{},
		closed:     p.closed.Load(),
		addresses:  addresses{unicast: map[addr.Addr]struct{}{}},
		sender:     sender{armedFor: sched.Never},
	}
	e.listener = listener.New(p.options.listenerConfig(p.isSSM, p.stack.InsecureRNG().Uint64()), e.table)
	e.observers = newObservers(e.versionLocked())
	inner := p.innerProtocol.NewEndpoint(&probeHook{nic, e}, newDispatcherHook(e, dispatcher))
	e.innerEndpoint = inner.(innerEndpoint) //nolint:forcetypeassert // Tested on each supported gVisor.
	e.netstats = newNetstats(p.stack, inner)
	return e
}

func (e *endpoint) now() sched.Time {
	return sched.Time(e.protocol.stack.Clock().NowMonotonic().Sub(e.protocol.origin))
}

// update runs f with mu held, then sets the timer for what f left to do.
func (e *endpoint) update(f func(now sched.Time)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.now()
	f(now)
	e.armLocked(now)
}

// reconfigure runs f, which calls the inner endpoint. Nothing is sent until it
// returns, or a Report could leave from :: an instant before there is an address.
func (e *endpoint) reconfigure(f func()) {
	e.configMu.Lock()
	defer e.configMu.Unlock()
	e.update(func(sched.Time) { e.paused = true })
	defer e.update(func(sched.Time) { e.paused = false })
	f()
}

// Enable implements stack.NetworkEndpoint.
func (e *endpoint) Enable() (err tcpip.Error) {
	e.reconfigure(func() {
		if e.nic.Enabled() {
			// First, as the inner endpoint starts duplicate address detection.
			e.update(e.startLocked)
		}
		err = e.innerEndpoint.Enable()
	})
	return err
}

func (e *endpoint) startLocked(now sched.Time) {
	if e.enabled {
		return
	}
	e.enabled = true
	e.ownLocked(now, addr.AllNodes, true)
	if !e.closed && !e.loopback {
		e.listener.Start(now)
	}
}

// Disable implements stack.NetworkEndpoint.
func (e *endpoint) Disable() {
	e.withdraw()
	e.reconfigure(func() {
		e.innerEndpoint.Disable()
		e.update(func(now sched.Time) {
			if e.enabled {
				e.enabled = false
				e.ownLocked(now, addr.AllNodes, false)
				e.setUsableLocked(now, nil)
			}
		})
	})
}

// Close implements stack.NetworkEndpoint.
func (e *endpoint) Close() {
	e.shutDown()
	e.innerEndpoint.Close()
	e.protocol.forget(e)
}

// withdraw sends a leave for every group, and stops the listener.
func (e *endpoint) withdraw() {
	e.update(e.listener.Withdraw)
	e.flush()
	e.update(func(sched.Time) {
		e.listener.Stop()
		e.forgetFailureLocked()
	})
}

// shutDown ends both roles for good.
func (e *endpoint) shutDown() {
	var r *Router
	e.update(func(sched.Time) { e.closed, r = true, e.router })
	if r != nil {
		r.Stop()
	}
	e.withdraw()
	e.update(func(sched.Time) { e.endEventsLocked() })
}

// closedErrLocked tells a user why the endpoint takes no more calls, if so.
func (e *endpoint) closedErrLocked() error {
	switch {
	case !e.closed:
		return nil
	case e.protocol.closed.Load():
		return ErrClosed
	default:
		return unknownNIC(e.id)
	}
}

// SetMLDVersion implements ipv6.MLDEndpoint.
func (e *endpoint) SetMLDVersion(v ipv6.MLDVersion) (previous ipv6.MLDVersion) {
	e.update(func(now sched.Time) {
		previous = e.forcedVersionLocked()
		e.listener.ForceV1(now, v == ipv6.MLDVersion1)
	})
	return previous
}

// GetMLDVersion implements ipv6.MLDEndpoint. Like netstack's, it tells the
// version that was set, not a passing fallback.
func (e *endpoint) GetMLDVersion() ipv6.MLDVersion {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.forcedVersionLocked()
}

func (e *endpoint) forcedVersionLocked() ipv6.MLDVersion {
	if e.listener.IsV1Forced() {
		return ipv6.MLDVersion1
	}
	return ipv6.MLDVersion2
}

func (e *endpoint) versionLocked() Version { return versionIf(e.listener.IsV1()) }
