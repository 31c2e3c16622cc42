package proxy

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// nameInterval is how often a device is checked to still have its link's name.
const nameInterval = time.Second

// LinkConfig is the settings of a link that is no peer.
type LinkConfig struct {
	stack.LinkOptions
	Open        tapdev.Options
	Wait        bool // for the device or address to appear, in place of making a TAP
	AsInterface bool // even if it is a TAP device

	// At most one of these is set.
	Hub   *service.EndpointSpec // it is the link to a hub
	Local *service.VPN          // it serves the machine's own programs
}

func (c LinkConfig) role() string {
	if c.Proxy.Upstream {
		return control.RoleUpstream
	}
	return control.RoleDownstream
}

// opened is an open device, or if it is zero, one that is waited for.
type opened struct {
	service.Endpoint
	index int // the system's number for it
}

// open makes a TAP device only if it may, or if that serves the machine's own programs.
func (in *instance) open(c LinkConfig, mayMake bool) (o opened, err error) {
	spec := service.Device(c.Name, c.Open)
	switch o.index = deviceIndex(c.Name); {
	case c.Hub != nil:
		endpoint, err := c.Hub.Open()
		return opened{Endpoint: endpoint}, err
	case c.Local != nil:
		spec, mayMake = service.Local(c.Name, c.Open, *c.Local, in.secret.uniqueLocal()), true
	case c.AsInterface:
		spec = service.Interface(c.Name, c.Open)
	}
	if !mayMake {
		spec = spec.Existing()
	}
	o.Endpoint, err = spec.Open()
	if o.index == 0 {
		o.index = deviceIndex(c.Name)
	}
	return o, err
}

// device has a link be whatever device has its name.
type device struct {
	in   *instance
	link *link
	stop context.CancelFunc
	done chan struct{} // closed when run has returned

	mu     sync.Mutex // held to give the link a NIC, so that it misses no update
	config LinkConfig
}

// run tells once how the start went, and goes on until ctx ends. It leaves the last NIC
// in the gateway, which at the end sends the leaves on all links together.
func (d *device) run(ctx context.Context, o opened, ready chan<- error) {
	defer close(d.done)
	var err error
	if o.Endpoint != nil {
		if err = d.attach(o); err == nil {
			err = service.AwaitAddresses(ctx, o, d.link.currentNIC().WaitReady)
		}
	}
	if ready <- err; err != nil {
		return
	}
	if o.Endpoint == nil {
		o = d.await(ctx)
	}
	for ; o.Endpoint != nil && d.awaitLoss(ctx, o); o = d.await(ctx) {
		d.detach()
	}
}

// awaitLoss waits until the device is gone or has another name. It returns false if ctx
// ends first.
func (d *device) awaitLoss(ctx context.Context, o opened) bool {
	tick := time.NewTicker(nameInterval)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return false
		case <-o.Done():
			return true
		case <-tick.C:
			if o.index != 0 && hasLostName(d.link.name, o.index) {
				d.in.log.Info("the device no longer has the link's name, and is let go", "link", d.link.name)
				return true
			}
		}
	}
}

// await returns the zero value if ctx ends first. It makes no device, as that would take
// the name from one that is coming back.
func (d *device) await(ctx context.Context) opened {
	for pause(ctx, service.LookInterval) {
		o, err := d.in.open(d.currentConfig(), false)
		if err == nil {
			err = d.attach(o)
		}
		if d.link.setFailure(err); err == nil {
			d.in.log.Info("the device has appeared, and is a link now", "link", d.link.name)
			return o
		}
	}
	return opened{}
}

func (d *device) currentConfig() LinkConfig {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.config
}

func (d *device) attach(o opened) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	meter := traffic.NewMeter(o.Endpoint, d.in.flows)
	nic, err := d.in.gateway.AddLink(d.in.process.Capture(d.link.name, meter), d.config.LinkOptions)
	if err == nil {
		d.in.links.attach(d.link, nic, meter)
	}
	return err
}

func (d *device) detach() {
	if nic := d.link.currentNIC(); nic != nil {
		nic.Remove()
		d.in.links.detach(nic)
	}
}

// setPolicy is for the device that the link has now, and for those to come.
func (d *device) setPolicy(options mldproto.ProxyLinkOptions) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	options.NonBlocking = d.config.Proxy.NonBlocking
	if nic := d.link.currentNIC(); nic != nil {
		if err := nic.Update(options); err != nil && !errors.Is(err, net.ErrClosed) {
			return err
		}
	}
	d.config.Proxy = options
	return nil
}

// remove sends the link's leaves, and takes it off the list.
func (d *device) remove() {
	d.stop()
	<-d.done
	d.detach()
	d.in.links.remove(d.link)
}
