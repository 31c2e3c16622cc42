package service

import (
	"context"
	"errors"
	"fmt"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// Endpoint is this process's open end of a link of any kind.
type Endpoint interface {
	netstack.LinkEndpoint

	// Done is closed when the link stops working for good, and Err then says why.
	Done() <-chan struct{}
	Err() error

	Status() control.LinkInfo
	NamedCounters() map[string]uint64

	// Problem returns the worst of what is wrong with the link, or nil.
	Problem() *control.Problem
}

// EndpointSpec is a link that is not open yet.
type EndpointSpec struct {
	Name string
	Open func() (Endpoint, error)
}

// TAP is a TAP device, which is made if it does not exist.
func TAP(name string, options tapdev.Options) EndpointSpec {
	return deviceSpec(control.KindTAP, name, options, tapdev.Open)
}

// Interface is an interface that the machine goes on using.
func Interface(name string, options tapdev.Options) EndpointSpec {
	return deviceSpec(control.KindInterface, name, options, tapdev.OpenInterface)
}

// Device is [TAP] for a TAP device that no other program has open or that is yet to be made,
// and [Interface] for any other device.
func Device(name string, options tapdev.Options) EndpointSpec {
	return EndpointSpec{name, func() (Endpoint, error) {
		if exists, tap, err := tapdev.IsTAP(name); err != nil {
			return nil, err
		} else if exists && !tap {
			return Interface(name, options).Open()
		}
		link, err := TAP(name, options).Open()
		if errors.Is(err, tapdev.ErrBusy) && options.Bridge == "" {
			return Interface(name, options).Open()
		}
		return link, err
	}}
}

// ErrAbsent is for a device or an address that may yet appear.
var ErrAbsent = errors.New("there is no such device")

func deviceSpec(kind, name string, options tapdev.Options, open func(string, tapdev.Options) (*tapdev.Device, error)) EndpointSpec {
	return EndpointSpec{name, func() (Endpoint, error) {
		d, err := open(name, options)
		if err != nil {
			return nil, err
		}
		return device{d, kind}, nil
	}}
}

type device struct {
	*tapdev.Device
	kind string
}

func (d device) Status() control.LinkInfo {
	link := control.LinkInfo{Kind: d.kind, LastVLAN: d.Counters().LastVLAN}
	if s := d.State(); s.Known {
		link.LinkState = &control.LinkState{Up: s.Up, Carrier: s.Carrier, Bridge: s.Bridge, Forwarding: s.Forwarding}
	}
	return link
}

func (d device) NamedCounters() map[string]uint64 {
	c := d.Counters()
	return map[string]uint64{
		"frames_other_vlan": c.OtherVLAN,
		"frames_malformed":  c.Malformed,
		"frames_overflowed": c.Overflowed,
		"frames_looped":     c.Looped,
		"frames_unsent":     c.Unsent,
	}
}

func (d device) Problem() *control.Problem {
	switch s := d.State(); {
	case !s.Known:
	case !s.Up:
		return &control.Problem{Kind: control.ProblemLinkDown, Text: d.Name() + " is down", Hint: fmt.Sprintf("bring it up with: ip link set %s up", d.Name())}
	case !s.Carrier:
		return &control.Problem{Kind: control.ProblemNoCarrier, Text: d.Name() + " has no carrier", Hint: "check the cable, and the port at its other end"}
	case d.Counters().Overflowed > 0:
		return &control.Problem{
			Kind: "link_overflow",
			Text: "frames have been lost because they came faster than they were read",
			Hint: "give the socket more room with: sysctl net.core.rmem_max=8388608, and start again",
		}
	}
	return nil
}

// readyPatience is how long to wait for duplicate address detection.
const readyPatience = 4 * time.Second

// AwaitAddresses gives a link's addresses a while to become usable. It is no error
// if they do not, unless one is a duplicate.
func AwaitAddresses(ctx context.Context, link Endpoint, waitReady func(context.Context) error) error {
	if problem := link.Problem(); problem != nil && problem.Kind == control.ProblemLinkDown {
		return nil // There is nothing to wait for, and show should be able to say so.
	}
	waiting, cancel := context.WithTimeout(ctx, readyPatience)
	defer cancel()
	switch err := waitReady(waiting); {
	case errors.Is(err, stack.ErrDuplicateAddress):
		return fmt.Errorf("%w; choose another with --addr or --mac", err)
	case errors.Is(err, context.DeadlineExceeded):
		return nil
	default:
		return err
	}
}
