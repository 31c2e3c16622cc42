package proxy

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// lookInterval is how often a device that is missing is looked for.
const lookInterval = 250 * time.Millisecond

// LinkConfig is the settings of a link. Open and Wait are for a TAP device or an interface.
type LinkConfig struct {
	stack.LinkOptions
	Open tapdev.Options
	Wait bool // for the device to appear, in place of making a TAP
}

func (c LinkConfig) role() string {
	if c.Proxy.Upstream {
		return control.RoleUpstream
	}
	return control.RoleDownstream
}

// startDevices opens every device before it sends on any, and waits for their addresses.
func (in *instance) startDevices(ctx context.Context, configs []LinkConfig) error {
	var devices []service.Endpoint
	for _, c := range configs {
		device, err := in.openFirst(c)
		if err != nil {
			for _, opened := range devices {
				if opened != nil {
					opened.Close()
				}
			}
			return err
		}
		devices = append(devices, device)
	}
	ready := make(chan error, len(configs))
	for i, c := range configs {
		l := in.links.add(c.Name, c.role())
		in.process.Watch(l.problem)
		in.process.Go(func() { in.runDevice(ctx, l, c, devices[i], ready) })
	}
	for range configs {
		if err := <-ready; err != nil {
			return err
		}
	}
	return nil
}

// openFirst returns nil for a device that is waited for. It is the only step that makes
// a device. Later, one of ours would take the name from a device that is coming back.
func (in *instance) openFirst(c LinkConfig) (service.Endpoint, error) {
	exists, _, _ := tapdev.IsTAP(c.Name) // Opening it gives the same error.
	device, err := service.OpenDevice(c.Name, c.Open, !c.Wait)
	switch {
	case errors.Is(err, service.ErrAbsent):
		return nil, nil
	case !exists && errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("%w; if %s is yet to appear, add --wait", err, c.Name)
	case !exists && err == nil:
		in.log.Info("made a TAP device, as there was no device of this name", "link", c.Name)
	}
	return device, err
}

// runDevice has a device be a link whenever it exists. It tells once how the start went,
// and goes on until ctx ends. It leaves the last NIC to the gateway, which sends the
// leaves on all links together.
func (in *instance) runDevice(ctx context.Context, l *link, c LinkConfig, device service.Endpoint, ready chan<- error) {
	if device != nil {
		err := in.attachDevice(l, c, device)
		if err == nil {
			err = service.AwaitAddresses(ctx, device, l.currentNIC().WaitReady)
		}
		if err != nil {
			ready <- fmt.Errorf("%s: %w", c.Name, err)
			return
		}
	}
	ready <- nil
	if device == nil {
		device = in.awaitDevice(ctx, l, c)
	}
	for ; device != nil; device = in.awaitDevice(ctx, l, c) {
		select {
		case <-ctx.Done():
			return
		case <-device.Done():
		}
		nic := l.currentNIC()
		nic.Remove()
		in.links.detach(nic)
	}
}

// awaitDevice returns nil if ctx ends first.
func (in *instance) awaitDevice(ctx context.Context, l *link, c LinkConfig) service.Endpoint {
	for pause(ctx, lookInterval) {
		device, err := service.OpenDevice(c.Name, c.Open, false)
		if err == nil {
			err = in.attachDevice(l, c, device)
		}
		if l.setFailure(err); err == nil {
			in.log.Info("the device has appeared, and is a link now", "link", c.Name)
			return device
		}
	}
	return nil
}

func (in *instance) attachDevice(l *link, c LinkConfig, device service.Endpoint) error {
	c.Proxy.NonBlocking = true
	meter := traffic.NewMeter(device, in.flows)
	nic, err := in.gateway.AddLink(in.process.Capture(c.Name, meter), c.LinkOptions)
	if err == nil {
		in.links.attach(l, nic, meter)
	}
	return err
}
