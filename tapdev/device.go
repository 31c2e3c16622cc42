package tapdev

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// frameIO is the frame I/O of one kind of link.
type frameIO interface {
	// read gives frames to the receiver until it is closed or gone.
	read(*receiver) error
	// write sends or queues packets up to the first that fails, and never waits.
	write([]*stack.PacketBuffer) (int, error)
	// count fills in its own counters.
	count(*Counters)
	io.Closer
}

// Device is an open TAP device, interface or descriptor. It implements
// stack.LinkEndpoint, with an Ethernet header if the link has one, and is safe for
// concurrent use.
type Device struct {
	kind, name string
	frames     frameIO
	monitor    io.Closer // nil if the device's state is not followed
	station    *station
	receiver   receiver
	status     status
	mtu        atomic.Uint32

	workers sync.WaitGroup
	done    chan struct{}

	mu      sync.Mutex
	reading bool
	closed  bool
	err     error
	onClose func()
	source  netip.Addr // see ServeLocal
}

var _ stack.LinkEndpoint = (*Device)(nil)

// newDevice takes the kind of device as its errors name it.
func newDevice(kind, name string, frames frameIO, s *station, mtu uint32) *Device {
	d := &Device{kind: kind, name: name, frames: frames, station: s, receiver: receiver{station: s}, done: make(chan struct{})}
	d.mtu.Store(mtu)
	return d
}

// Name returns the device's name.
func (d *Device) Name() string { return d.name }

// Done is closed when the device stops working: it was closed, or is gone.
func (d *Device) Done() <-chan struct{} { return d.done }

// Err returns nil until Done is closed, and then [os.ErrClosed] or an error that
// wraps [ErrGone].
func (d *Device) Err() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.err
}

func (d *Device) end(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err == nil {
		d.err = err
		close(d.done)
	}
}

// lose ends a device that is gone. After Close, this error comes second and is
// not kept.
func (d *Device) lose(cause error) {
	d.end(fmt.Errorf("%s %q: %w (%w)", d.kind, d.name, ErrGone, cause))
}

// OnLinkUp has f called whenever the device comes up again, joins a bridge, or is
// let through by its bridge's spanning tree. Give it mldproto's
// Interface.Announce. It runs on the device's own goroutine, so it must not close
// the device.
func (d *Device) OnLinkUp(f func()) { d.status.subscribe(f) }

// State returns what the kernel last said of the device.
func (d *Device) State() State { return d.status.get() }

// SharesMAC reports whether the kernel uses the device's MAC on the link too, as
// it does by default on an existing interface. An address that is derived from
// that MAC is then likely to be the kernel's. It is true too of an interface with no MAC.
func (d *Device) SharesMAC() bool { return d.station.get().shared }

// ServeLocal has the machine's own programs take a TAP device for all IPv6 multicast for
// which they name no interface, and send there from source. It gives the device a route and
// that address, which go when the device does, or when it is set down. Another call brings
// them back, or changes the source. It needs CAP_NET_ADMIN, and a calling thread in the
// device's network namespace.
func (d *Device) ServeLocal(source netip.Addr) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.err
	if err == nil && (!source.Is6() || source.Is4In6() || !source.IsGlobalUnicast()) {
		err = fmt.Errorf("%v is not a global or unique local IPv6 address", source)
	} else if err == nil {
		err = serveLocal(d.name, d.source, source)
	}
	if err != nil {
		return fmt.Errorf("lead this machine's multicast to %s %q: %w", d.kind, d.name, err)
	}
	d.source = source
	return nil
}

// Counters returns how many frames the device has dropped since it was opened.
func (d *Device) Counters() Counters {
	c := Counters{
		OtherVLAN: d.receiver.otherVLAN.Load(),
		LastVLAN:  uint16(d.receiver.lastVLAN.Load()),
		Malformed: d.receiver.malformed.Load(),
		Looped:    d.receiver.looped.Load(),
	}
	d.frames.count(&c)
	return c
}

// Close removes the device's NIC from its stack, which can still send its last
// messages, then closes the device and waits for its goroutines. So neither it nor
// Stack.RemoveNIC may be called while handling one of the device's packets.
func (d *Device) Close() {
	d.mu.Lock()
	removeNIC := d.onClose
	d.onClose = nil
	d.mu.Unlock()
	if removeNIC != nil {
		removeNIC() // This calls Close again.
	}

	d.end(os.ErrClosed)
	d.mu.Lock()
	first := !d.closed
	d.closed = true
	d.mu.Unlock()
	if first {
		_ = d.frames.Close() // There is nobody to tell.
		if d.monitor != nil {
			_ = d.monitor.Close()
		}
	}
	d.workers.Wait()
}

// Attach implements stack.LinkEndpoint. The first call starts the reader.
func (d *Device) Attach(dispatcher stack.NetworkDispatcher) {
	if dispatcher == nil {
		d.receiver.dispatcher.Store(nil)
		return
	}
	d.receiver.dispatcher.Store(&dispatcher)
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.reading && !d.closed {
		d.reading = true
		d.spawn(func() { d.lose(d.frames.read(&d.receiver)) })
	}
}

func (d *Device) spawn(work func()) {
	d.workers.Add(1)
	go func() {
		defer d.workers.Done()
		work()
	}()
}

// IsAttached implements stack.LinkEndpoint.
func (d *Device) IsAttached() bool { return d.receiver.dispatcher.Load() != nil }

// Wait implements stack.LinkEndpoint. It returns at once: netstack calls it with
// a lock that the reader may need, and goes on to call Close, which does wait.
func (d *Device) Wait() {}

// SetOnCloseAction implements stack.LinkEndpoint.
func (d *Device) SetOnCloseAction(action func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.onClose = action
}

// MTU implements stack.LinkEndpoint.
func (d *Device) MTU() uint32 { return d.mtu.Load() }

// SetMTU implements stack.LinkEndpoint. It leaves the kernel's side as it is.
func (d *Device) SetMTU(mtu uint32) { d.mtu.Store(mtu) }

// LinkAddress implements stack.LinkEndpoint. It is empty on a link with no Ethernet header.
func (d *Device) LinkAddress() tcpip.LinkAddress {
	if d.receiver.bare {
		return ""
	}
	return d.station.get().address
}

// SetLinkAddress implements stack.LinkEndpoint. It ignores an address that is
// not six bytes long.
func (d *Device) SetLinkAddress(address tcpip.LinkAddress) {
	if len(address) == header.EthernetAddressSize && !d.receiver.bare {
		_ = d.station.setOwn([6]byte([]byte(address))) // Netstack takes no error, and the old address stays.
	}
}

// Capabilities implements stack.LinkEndpoint.
func (d *Device) Capabilities() stack.LinkEndpointCapabilities {
	if d.receiver.bare {
		return stack.CapabilityNone
	}
	return stack.CapabilityResolutionRequired
}

// ARPHardwareType implements stack.LinkEndpoint.
func (d *Device) ARPHardwareType() header.ARPHardwareType {
	if d.receiver.bare {
		return header.ARPHardwareNone
	}
	return header.ARPHardwareEther
}

// MaxHeaderLength implements stack.LinkEndpoint.
func (d *Device) MaxHeaderLength() uint16 {
	if d.receiver.bare {
		return 0
	}
	return header.EthernetMinimumSize
}

// AddHeader implements stack.LinkEndpoint.
func (d *Device) AddHeader(pkt *stack.PacketBuffer) {
	if d.receiver.bare {
		return
	}
	eth := pkt.LinkHeader().Push(header.EthernetMinimumSize)
	copy(eth[:6], pkt.EgressRoute.RemoteLinkAddress)
	copy(eth[6:], d.LinkAddress())
	eth[12], eth[13] = byte(pkt.NetworkProtocolNumber>>8), byte(pkt.NetworkProtocolNumber)
}

// ParseHeader implements stack.LinkEndpoint.
func (d *Device) ParseHeader(pkt *stack.PacketBuffer) bool {
	_, ok := pkt.LinkHeader().Consume(int(d.MaxHeaderLength()))
	return ok
}

// WritePackets implements stack.LinkEndpoint. It leaves the packets unchanged. It
// never waits, because netstack answers some packets from the goroutine that reads
// them. Up to 1 MiB of packets wait for a full link, past which the error is
// ErrNoBufferSpace. A datagram in one piece still counts against its socket's send buffer
// there, so WriteTo waits for room. Close gives them half a second to leave.
func (d *Device) WritePackets(pkts stack.PacketBufferList) (int, tcpip.Error) {
	n, err := d.frames.write(pkts.AsSlice())
	if err == nil {
		return n, nil
	}
	return n, writeError(err)
}

// writeError keeps to the three errors that netstack's forwarding knows: it
// panics on any other.
func writeError(err error) tcpip.Error {
	switch {
	case errors.Is(err, syscall.ENOBUFS), errors.Is(err, syscall.ENOMEM):
		return &tcpip.ErrNoBufferSpace{}
	case errors.Is(err, syscall.EMSGSIZE):
		return &tcpip.ErrMessageTooLong{}
	default: // The device is down, gone or closed.
		return &tcpip.ErrClosedForSend{}
	}
}
