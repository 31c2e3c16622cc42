// Package tapdev makes a Linux network device a netstack link endpoint: a TAP
// device ([Open]), an existing interface ([OpenInterface]), or a
// descriptor from another process ([FromFile]). It knows nothing of MLD.
//
// It stands in for netstack's fdbased, whose reader stops for good at the first
// frame addressed to another station, and every bridge floods such frames. It
// also follows the device's MTU and state, and tells when the link comes back.
//
// The frames that are waiting are read together, up to 32 at a time, and none is held back
// to wait for another.
//
// The package builds everywhere, but outside Linux it can open nothing.
package tapdev

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
)

// Errors to test for with [errors.Is]. A lack of privilege is
// [os.ErrPermission], and another system than Linux [errors.ErrUnsupported].
var (
	ErrBadName  = errors.New("bad device name")
	ErrNoDriver = errors.New("no TAP driver")
	ErrBusy     = errors.New("device is busy")
	ErrNotTAP   = errors.New("not a TAP device")

	ErrNoInterface = errors.New("no such interface")
	ErrNotEthernet = errors.New("not an Ethernet interface")
	ErrNotBridge   = errors.New("not a bridge")

	// ErrGone comes from [Device.Err] once the device has been deleted.
	ErrGone = errors.New("device is gone")
)

// Options sets up a [Device].
type Options struct {
	// MAC is netstack's address on the link. The kernel's side of a TAP has an
	// address of its own, and the default is made from that one, so it stays the
	// same for as long as the device exists. For [OpenInterface], the default is the
	// interface's own address.
	MAC net.HardwareAddr

	// MTU is for [FromFile], and defaults to 1500. The others take the device's.
	MTU int

	// Bridge is for [Open], which makes the TAP a port of this bridge and gives it
	// the bridge's MTU. The bridge must exist, and keeps its MAC.
	Bridge string
}

// Open creates the named TAP device, or attaches to one that exists, and brings
// it up if it may. A device that Open created goes when it is closed; any other
// stays. Creating one needs CAP_NET_ADMIN.
//
// A device that exists has the offloads and the MAC filter of its last reader turned off,
// since a virtual machine leaves them on. One with several queues is busy while another
// program has any, because each reader would get only a share of the frames.
//
// The device is in the network namespace of the calling thread. If it is moved to another,
// it is followed there, and does not keep that one alive. Without CAP_NET_ADMIN frames still
// flow, but its state is unknown; without CAP_NET_BROADCAST it is read once a second.
func Open(name string, options Options) (*Device, error) {
	if err := cmp.Or(checkName(name), options.check()); err != nil {
		return nil, fmt.Errorf("open TAP %q: %w", name, err)
	}
	d, err := open(name, options)
	if err != nil {
		return nil, fmt.Errorf("open TAP %q: %w", name, err)
	}
	return d, nil
}

// OpenInterface carries IPv6 over an existing interface, beside the kernel. That may be
// Ethernet, a TAP or TUN device that another program has open, PPP or an IP tunnel.
// It needs CAP_NET_RAW alone, and leaves the interface's settings and the
// machine's own traffic as they are. The device hears all IPv6 multicast on the
// link, including what the machine itself sends there.
//
// Checksums that the kernel left to the card are finished. With a shared MAC or none, a
// socket filter keeps the machine's unicast out of the process. It passes the addresses that
// the stack has named in Neighbor Discovery, so a neighbour with a static entry reaches one
// once its duplicate address detection has run. Past 16 addresses it passes all.
//
// The interface is in the network namespace of the calling thread. If it is deleted or moved
// to another, the device ends with [ErrGone].
func OpenInterface(name string, options Options) (*Device, error) {
	if err := cmp.Or(checkName(name), options.check(), options.checkNoBridge()); err != nil {
		return nil, fmt.Errorf("open interface %q: %w", name, err)
	}
	d, err := openInterface(name, options)
	if err != nil {
		return nil, fmt.Errorf("open interface %q: %w", name, err)
	}
	return d, nil
}

// IsTAP reports whether the calling thread's network namespace has a device of
// this name, and whether that is a TAP device. It needs no privilege.
func IsTAP(name string) (exists, tap bool, err error) {
	if err = checkName(name); err == nil {
		exists, tap, err = isTAP(name)
	}
	if err != nil {
		return false, false, fmt.Errorf("look for the device %q: %w", name, err)
	}
	return exists, tap, nil
}

// FromFile uses a descriptor that another process opened, as sandboxes do: a
// TAP device set up with IFF_NO_PI and without IFF_VNET_HDR, whose offloads it turns
// off; a bound packet socket; or another socket that carries one Ethernet frame
// a packet. On success it owns f and has closed it; it works on a copy.
//
// The device may be in another namespace, so its MTU and state are not followed.
func FromFile(f *os.File, options Options) (*Device, error) {
	if f == nil {
		return nil, fmt.Errorf("use a nil file as a TAP: %w", os.ErrInvalid)
	}
	if err := cmp.Or(options.check(), options.checkNoBridge()); err != nil {
		return nil, fmt.Errorf("use %s as a TAP: %w", f.Name(), err)
	}
	d, err := adopt(f, options)
	if err != nil {
		return nil, fmt.Errorf("use %s as a TAP: %w", f.Name(), err)
	}
	return d, nil
}

// checkName applies the kernel's rules, and refuses its %d patterns too.
func checkName(name string) error {
	if name == "" || len(name) > 15 || name == "." || name == ".." || strings.ContainsAny(name, "/:% \t\n\v\f\r\x00") {
		return fmt.Errorf("%w: use 1 to 15 bytes with no space, slash, colon or percent sign", ErrBadName)
	}
	return nil
}

func (o Options) check() error {
	if o.MAC != nil && (len(o.MAC) != 6 || o.MAC[0]&1 != 0 || [6]byte(o.MAC) == [6]byte{}) {
		return fmt.Errorf("MAC %v is not a six-byte unicast address", o.MAC)
	}
	if o.MTU != 0 && (o.MTU < 1280 || o.MTU > 65535) {
		return fmt.Errorf("MTU %d is not between 1280 and 65535", o.MTU)
	}
	if err := checkName(o.Bridge); err != nil && o.Bridge != "" {
		return fmt.Errorf("bridge %q: %w", o.Bridge, err)
	}
	return nil
}

func (o Options) checkNoBridge() error {
	if o.Bridge != "" {
		return fmt.Errorf("only a TAP that is opened by name can join the bridge %q", o.Bridge)
	}
	return nil
}

// mac returns the address to use on a TAP whose kernel side has the address
// peer, which may be unknown.
func (o Options) mac(peer []byte) [6]byte {
	if o.MAC != nil {
		return [6]byte(o.MAC)
	}
	if peer == nil {
		peer = make([]byte, 16)
		_, _ = rand.Read(peer) // It does not fail on any system that we support.
	}
	sum := sha256.Sum256(peer)
	sum[0] = sum[0]&^1 | 2 // unicast, locally administered
	return [6]byte(sum[:])
}
