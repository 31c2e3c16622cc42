package udp

import (
	"reflect"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/ports"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"
)

var (
	ipv6Only = []tcpip.NetworkProtocolNumber{header.IPv6ProtocolNumber}

	// stockUDP is the type of the endpoints that netstack's UDP makes.
	stockUDP = sync.OnceValue(func() reflect.Type {
		s := stack.New(stack.Options{})
		defer s.Destroy()
		ep, _ := udp.NewProtocol(s).NewEndpoint(header.IPv6ProtocolNumber, new(waiter.Queue))
		defer ep.Close()
		return reflect.TypeOf(ep)
	})
)

// binding keeps a gate in an endpoint's place with netstack's demultiplexer. Each
// time that the endpoint registers itself there, its entry for IPv6 is swapped for
// a gate. Its entry for IPv4, if it has one, stays.
type binding struct {
	owner *Endpoint

	// settled is false while the endpoint is unbound, or netstack may have bound it.
	settled atomic.Bool

	mu     sync.Mutex
	gate   *gate // nil while none is registered
	closed bool
}

func (b *binding) bind(local tcpip.FullAddress) tcpip.Error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.moveLocked(!isIPv4(local.Addr), func() tcpip.Error { return b.owner.Endpoint.Bind(local) })
}

// autobind does what netstack would at the first write.
func (b *binding) autobind() tcpip.Error {
	if b.settled.Load() {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state() != transport.DatagramEndpointStateInitial {
		return nil
	}
	return b.moveLocked(true, func() tcpip.Error { return b.owner.Endpoint.Bind(tcpip.FullAddress{}) })
}

// catchUp swaps an entry that the endpoint made unknown to the binding.
func (b *binding) catchUp() tcpip.Error {
	if b.settled.Load() {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.settled.Load() {
		return nil
	}
	return b.swapLocked(true)
}

func (b *binding) connect(remote tcpip.FullAddress) tcpip.Error {
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.gate
	if b.state() == transport.DatagramEndpointStateConnected {
		b.setGateLocked(nil) // The endpoint may ask for the very same place.
	}
	err := b.moveLocked(!isIPv4(remote.Addr), func() tcpip.Error { return b.owner.Endpoint.Connect(remote) })
	if err != nil && b.gate == nil {
		b.setGateLocked(old)
	}
	return err
}

func (b *binding) disconnect() tcpip.Error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state() != transport.DatagramEndpointStateConnected {
		return b.owner.Endpoint.Disconnect()
	}
	return b.moveLocked(b.gate != nil, b.owner.Endpoint.Disconnect)
}

func (b *binding) close() {
	b.mu.Lock()
	b.setGateLocked(nil)
	b.settled.Store(true)
	b.closed = true
	b.mu.Unlock()
	b.owner.Endpoint.Close() // This calls waiters, which may call us.
}

// moveLocked runs a call in which the endpoint registers itself anew.
func (b *binding) moveLocked(ipv6 bool, call func() tcpip.Error) tcpip.Error {
	// Until the swap, nothing filters. So an endpoint with filters takes nothing for
	// that instant, as if the call had come a little later.
	if options := b.owner.SocketOptions(); b.owner.inbox == nil && b.owner.Socket.IsChoosy() {
		size := options.GetReceiveBufferSize()
		options.SetReceiveBufferSize(0, false)
		defer func() {
			if options.GetReceiveBufferSize() == 0 {
				options.SetReceiveBufferSize(size, false)
			}
		}()
	}
	if err := call(); err != nil {
		return err
	}
	return b.swapLocked(ipv6)
}

func (b *binding) swapLocked(ipv6 bool) tcpip.Error {
	b.setGateLocked(nil)
	state := b.state()
	bound := state == transport.DatagramEndpointStateBound || state == transport.DatagramEndpointStateConnected
	defer b.settled.Store(state != transport.DatagramEndpointStateInitial)
	if !bound || !ipv6 || b.closed {
		return nil
	}
	info, _ := b.owner.Info().(*stack.TransportEndpointInfo)
	registered := b.findRegistered()
	if info == nil || registered == nil {
		return &tcpip.ErrNotSupported{}
	}
	options := b.owner.SocketOptions()
	g := &gate{TransportEndpoint: registered, owner: b.owner, place: place{
		id:     info.ID,
		flags:  ports.Flags{MostRecent: options.GetReuseAddress(), LoadBalanced: options.GetReusePort()},
		device: tcpip.NICID(options.GetBindToDevice()),
	}}
	b.owner.Socket.Protocol.Stack.UnregisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, g.id, registered, g.flags, g.device)
	return b.setGateLocked(g)
}

// findRegistered returns what the endpoint has put into the demultiplexer. Under
// someone else's wrapper that is not the endpoint that we hold, but the two share
// their options.
func (b *binding) findRegistered() stack.TransportEndpoint {
	held := b.owner.Endpoint
	if registered, ok := held.(stack.TransportEndpoint); ok && reflect.TypeOf(held) == stockUDP() {
		return registered
	}
	for _, registered := range b.owner.Socket.Protocol.Stack.RegisteredEndpoints() {
		if ep, ok := registered.(tcpip.Endpoint); ok && ep.SocketOptions() == held.SocketOptions() {
			return registered
		}
	}
	return nil
}

// setGateLocked takes the present gate away, and registers g unless it is nil.
func (b *binding) setGateLocked(g *gate) tcpip.Error {
	p := b.owner.Socket.Protocol
	index, _ := p.Sockets.(*portIndex)
	if old := b.gate; old != nil {
		index.remove(old)
		p.Stack.UnregisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, old.id, old, old.flags, old.device)
	}
	if b.gate = nil; g == nil {
		return nil
	}
	if err := p.Stack.RegisterTransportEndpoint(ipv6Only, header.UDPProtocolNumber, g.id, g, g.flags, g.device); err != nil {
		return err
	}
	b.gate = g
	index.add(g)
	return nil
}

func (b *binding) state() transport.DatagramEndpointState {
	return transport.DatagramEndpointState(b.owner.State())
}

func isIPv4(a tcpip.Address) bool {
	return a.Len() == header.IPv4AddressSize || header.IsV4MappedAddress(a)
}
