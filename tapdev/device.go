package tapdev

import (
	"io"
	"os"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// Device is an open TAP device. It implements stack.LinkEndpoint, Ethernet
// header included, and is safe for concurrent use.
type Device struct {
	name    string
	file    *os.File
	watch   io.Closer // nil if the device's state is not followed
	workers sync.WaitGroup
	done    chan struct{}

	connectionless bool // file is a datagram or packet socket

	mac        atomic.Pointer[[6]byte]
	mtu        atomic.Uint32
	dispatcher atomic.Pointer[stack.NetworkDispatcher]

	mu       sync.Mutex
	reading  bool
	closed   bool
	err      error
	onClose  func()
	onLinkUp []func()
}

var _ stack.LinkEndpoint = (*Device)(nil)

func newDevice(name string, file *os.File, mac [6]byte, mtu uint32) *Device {
	d := &Device{name: name, file: file, done: make(chan struct{})}
	d.mac.Store(&mac)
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

// OnLinkUp has f called whenever the device comes up again or joins a bridge.
// Give it mldproto's Interface.Announce. It runs on the device's own goroutine,
// so it must not close the device.
func (d *Device) OnLinkUp(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.onLinkUp = append(d.onLinkUp, f)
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
		_ = d.file.Close() // Nothing is buffered, so nothing can be lost.
		if d.watch != nil {
			_ = d.watch.Close()
		}
	}
	d.workers.Wait()
}

// Attach implements stack.LinkEndpoint. The first call starts the reader.
func (d *Device) Attach(dispatcher stack.NetworkDispatcher) {
	if dispatcher == nil {
		d.dispatcher.Store(nil)
		return
	}
	d.dispatcher.Store(&dispatcher)
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.reading && !d.closed {
		d.reading = true
		d.spawn(d.read)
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
func (d *Device) IsAttached() bool { return d.dispatcher.Load() != nil }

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

// LinkAddress implements stack.LinkEndpoint.
func (d *Device) LinkAddress() tcpip.LinkAddress { return tcpip.LinkAddress(d.mac.Load()[:]) }

// SetLinkAddress implements stack.LinkEndpoint. It ignores an address that is
// not six bytes long.
func (d *Device) SetLinkAddress(address tcpip.LinkAddress) {
	if len(address) == header.EthernetAddressSize {
		d.mac.Store((*[6]byte)([]byte(address)))
	}
}

// Capabilities implements stack.LinkEndpoint.
func (d *Device) Capabilities() stack.LinkEndpointCapabilities {
	return stack.CapabilityResolutionRequired
}

// ARPHardwareType implements stack.LinkEndpoint.
func (d *Device) ARPHardwareType() header.ARPHardwareType { return header.ARPHardwareEther }
