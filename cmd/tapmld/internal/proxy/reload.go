package proxy

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/tapdev"
)

// This file brings the links and the policy to what a Config says, at the start and at each
// reload. All of it runs on the goroutine of service.Run.

// Reload implements service.Instance.
func (in *instance) Reload(ctx context.Context) error {
	if in.config.Reread == nil {
		return service.ErrNothingToRead
	}
	return in.config.Reread(func(next Config) error { return in.change(ctx, next) })
}

// change goes back if a step fails.
func (in *instance) change(ctx context.Context, next Config) error {
	added, removed := namesOnlyIn(next.Devices, in.config.Devices), namesOnlyIn(in.config.Devices, next.Devices)
	if err := in.apply(ctx, next); err != nil {
		for i := range in.config.Devices {
			in.config.Devices[i].Wait = true // Going back makes no device.
		}
		if undoErr := in.apply(ctx, in.config); undoErr != nil && ctx.Err() == nil {
			in.log.Error("cannot go back to the links from before the reload", "error", undoErr)
		}
		return err
	}
	in.config.Gateway, in.config.Devices, in.config.Hub = next.Gateway, next.Devices, next.Hub
	in.log.Info("reloaded", "added", added, "removed", removed)
	return nil
}

func namesOnlyIn(these, others []LinkConfig) []string {
	names := []string{}
	for _, c := range these {
		if !hasLink(others, c.Name) {
			names = append(names, c.Name)
		}
	}
	return names
}

func hasLink(configs []LinkConfig, name string) bool {
	return slices.ContainsFunc(configs, func(c LinkConfig) bool { return c.Name == name })
}

// apply takes the steps that can fail before those that a stream would notice.
func (in *instance) apply(ctx context.Context, c Config) error {
	added := slices.DeleteFunc(slices.Clone(c.Devices), func(l LinkConfig) bool { return in.devices[l.Name] != nil })
	devices, err := in.openAll(added)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(added, func(l LinkConfig) bool { return l.Proxy.Upstream }) {
		in.removeDevices(func(l LinkConfig) bool { return l.Proxy.Upstream }) // There is room for only one.
	}
	if err := in.startDevices(ctx, added, devices); err != nil {
		return err
	}
	if err := in.setPolicy(c); err != nil {
		return err
	}
	in.removeDevices(func(l LinkConfig) bool { return !hasLink(c.Devices, l.Name) })
	return nil
}

// openAll opens all or none, so that nothing is sent for a start or a reload that fails here.
func (in *instance) openAll(configs []LinkConfig) (devices []opened, _ error) {
	for _, c := range configs {
		o, err := in.openFirst(c)
		if err != nil {
			for _, o := range devices {
				if o.Endpoint != nil {
					o.Close()
				}
			}
			return nil, err
		}
		devices = append(devices, o)
	}
	return devices, nil
}

// openFirst is the only step that makes a device.
func (in *instance) openFirst(c LinkConfig) (opened, error) {
	exists := deviceIndex(c.Name) != 0
	o, err := in.open(c, !c.Wait)
	switch {
	case c.Wait && errors.Is(err, service.ErrAbsent):
		return o, nil
	case c.Hub != nil || c.Local != nil:
	case !exists && (errors.Is(err, os.ErrPermission) || c.AsInterface && errors.Is(err, tapdev.ErrNoInterface)):
		return o, fmt.Errorf("%w; if %s is yet to appear, add --wait", err, c.Name)
	case !exists && err == nil && o.index != 0:
		in.log.Info("made a TAP device, as there was no device of this name", "link", c.Name)
	}
	return o, err
}

// startDevices waits for the addresses of all of them together.
func (in *instance) startDevices(ctx context.Context, configs []LinkConfig, devices []opened) (failure error) {
	ready := make([]chan error, len(configs))
	for i, c := range configs {
		// Static joins come with the rest of the policy, on which they may depend.
		c.Proxy.Static, c.Proxy.NonBlocking = nil, c.Hub == nil // A socket's write can wait.
		running, stop := context.WithCancel(ctx)
		d := &device{in: in, link: in.links.add(c.Name, c.role()), stop: stop, done: make(chan struct{}), config: c}
		in.devices[c.Name], ready[i] = d, make(chan error, 1)
		go d.run(running, devices[i], ready[i])
	}
	for i, c := range configs {
		if err := <-ready[i]; err != nil && failure == nil {
			failure = fmt.Errorf("%s: %w", c.Name, err)
		}
	}
	return failure
}

func (in *instance) setPolicy(c Config) error {
	if err := in.gateway.Update(c.Gateway.Proxy); err != nil {
		return err
	}
	in.reflected.Store(&c.Gateway.Proxy.Reflect)
	if in.hub != nil {
		if err := in.hub.update(c.Hub.HubOptions); err != nil {
			return fmt.Errorf("--peers: %w", err)
		}
	}
	for _, l := range c.Devices {
		if err := in.devices[l.Name].setPolicy(l.Proxy); err != nil {
			return fmt.Errorf("%s: %w", l.Name, err)
		}
	}
	return nil
}

func (in *instance) removeDevices(isSurplus func(LinkConfig) bool) {
	for name, d := range in.devices {
		if isSurplus(d.currentConfig()) {
			d.remove()
			delete(in.devices, name)
		}
	}
}

// awaitDevices is for the end.
func (in *instance) awaitDevices() {
	for _, d := range in.devices {
		<-d.done
	}
}
