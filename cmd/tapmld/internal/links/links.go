// Package links opens the kinds of link that a command can run on, and describes
// them all alike. It knows nothing of what runs on them.
package links

import (
	"errors"
	"fmt"

	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/tapdev"
)

// Link is an open link of any kind.
type Link interface {
	stack.LinkEndpoint

	// Done is closed when the link stops working for good, and Err then says why.
	Done() <-chan struct{}
	Err() error

	Status() control.Link
	NamedCounters() map[string]uint64

	// Problem returns the worst of what is wrong with the link, or nil.
	Problem() *control.Problem
}

// Spec is a link that is not open yet.
type Spec struct {
	Name string
	Open func() (Link, error)
}

// TAP is a TAP device, which is made if it does not exist.
func TAP(name string, options tapdev.Options) Spec {
	return deviceSpec(control.KindTAP, name, options, tapdev.Open)
}

// Interface is an Ethernet interface that the machine goes on using.
func Interface(name string, options tapdev.Options) Spec {
	return deviceSpec(control.KindInterface, name, options, tapdev.OpenInterface)
}

// Device is [TAP] for a TAP device, and [Interface] for any other that exists. If
// there is none, it makes a TAP device if it may, and fails with ErrAbsent if not.
func Device(name string, options tapdev.Options, mayMake bool) (Link, error) {
	switch exists, tap, err := tapdev.IsTAP(name); {
	case err != nil:
		return nil, err
	case !exists && !mayMake:
		return nil, ErrAbsent
	case exists && !tap:
		return Interface(name, options).Open()
	}
	return TAP(name, options).Open()
}

// ErrAbsent comes from [Device].
var ErrAbsent = errors.New("there is no such device")

func deviceSpec(kind, name string, options tapdev.Options, open func(string, tapdev.Options) (*tapdev.Device, error)) Spec {
	return Spec{name, func() (Link, error) {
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

func (d device) Status() control.Link {
	link := control.Link{Kind: d.kind, LastVLAN: d.Counters().LastVLAN}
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
