package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// lookInterval is how often a device that is missing is looked for.
const lookInterval = 250 * time.Millisecond

// LinkConfig is the settings of a link that is a TAP device or an interface.
type LinkConfig struct {
	stack.LinkOptions
	Open tapdev.Options
	Wait bool // for the device to appear, in place of making a TAP
}

func (d LinkConfig) role() string {
	if d.Proxy.Upstream {
		return control.RoleUpstream
	}
	return control.RoleDownstream
}

// keeper has a device be a link of the gateway whenever it exists.
type keeper struct {
	LinkConfig
	gateway *stack.Gateway
	capture func(string, netstack.LinkEndpoint) netstack.LinkEndpoint
	roster  *roster
	entry   *entry
	log     *slog.Logger

	first service.Endpoint // nil if it was missing at the start
}

// openFirst is the only step that makes a device. Later, one of ours would take the
// name from a device that is coming back.
func (k *keeper) openFirst(p *service.Process) error {
	exists, _, _ := tapdev.IsTAP(k.Name) // Opening it gives the same error.
	link, err := service.OpenDevice(k.Name, k.Open, !k.Wait)
	switch {
	case errors.Is(err, service.ErrAbsent):
		return nil
	case !exists && errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w; if %s is yet to appear, add --wait", err, k.Name)
	case err != nil:
		return err
	case !exists:
		k.log.Info("made a TAP device, as there was no device of this name")
	}
	k.first = link
	p.AtExit(func() {
		if k.first != nil { // The gateway never got it.
			k.first.Close()
		}
	})
	return nil
}

// keep tells once how the start went, and goes on until ctx ends. It leaves the last
// link to the gateway, which sends the leaves on all links together.
func (k *keeper) keep(ctx context.Context, ready chan<- error) {
	var current *port
	var err error
	if link := k.first; link != nil {
		k.first = nil
		if current, err = k.attach(link); err == nil {
			err = service.AwaitAddresses(ctx, link, current.WaitReady)
		}
	}
	if err != nil {
		ready <- fmt.Errorf("%s: %w", k.Name, err)
		return
	}
	ready <- nil
	for {
		if current == nil {
			if current = k.await(ctx); current == nil {
				return
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-current.device.Done():
		}
		current.Remove()
		k.roster.unplug(k.entry)
		current = nil
	}
}

// await returns nil if ctx ends first.
func (k *keeper) await(ctx context.Context) *port {
	for pause(ctx, lookInterval) {
		var p *port
		link, err := service.OpenDevice(k.Name, k.Open, false)
		if err == nil {
			p, err = k.attach(link)
		}
		if k.entry.setFailure(err); err == nil {
			k.log.Info("the device has appeared, and is a link now")
			return p
		}
	}
	return nil
}

func (k *keeper) attach(link service.Endpoint) (*port, error) {
	options := k.LinkOptions
	options.Proxy.NonBlocking = true
	added, err := k.gateway.AddLink(k.capture(k.Name, link), options)
	if err != nil {
		return nil, err
	}
	p := &port{added, link, link}
	k.roster.plug(k.entry, p)
	return p, nil
}
